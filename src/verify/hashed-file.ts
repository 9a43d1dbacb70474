// A file of any kind and size is logged as an entry that holds its digest. This ties such a file to entries and proofs.
import { quote, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalEntry } from '../formats/json/entry.js';
import { isJsonObject, readJson } from '../formats/json/parse.js';
import { jsonPointer } from '../formats/json/pointer.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { readField, valuesOf } from '../formats/rules/fields.js';
import { LOOKUP } from '../formats/rules/lookup.js';
import type { FileDigest } from './file.js';
import { canBeOfFile, type Subject } from './recognise.js';

const DIGEST = readField('/digest/sha256');

/** A file, with the string members that its entry must have besides the digest. */
export class HashedFile {
  readonly name: string;
  readonly digest: FileDigest;
  readonly #sha256: string;
  readonly #fields: Map<string, string>;

  constructor(name: string, digest: FileDigest, fields: Map<string, string>) {
    this.name = name;
    this.digest = digest;
    this.#sha256 = toHex(digest.sha256);
    this.#fields = fields;
  }

  get hasFields(): boolean {
    return this.#fields.size > 0;
  }

  /** The canonical entry that `add` logs for this file. */
  get entry(): Uint8Array {
    return canonicalEntry(JSON.stringify({ ...Object.fromEntries(this.#fields), digest: { sha256: this.#sha256 } }));
  }

  /** The conditions that look this file up: that of its digest, and then one for each field. */
  get conditions(): string[] {
    const fields = [...this.#fields].map(([name, value]) => `${jsonPointer([name])}=${value}`);
    return [`${DIGEST.pointer}=${this.#sha256}`, ...fields];
  }

  /** Says why a parsed entry is not about this file or lacks one of its fields. The entry may hold more. */
  mismatchIn(entry: unknown): VerificationError | undefined {
    const [logged] = valuesOf(DIGEST, entry);
    if (logged !== this.#sha256) {
      const message = `the SHA-256 of ${this.name} is ${this.#sha256}, and the entry has ${quote(logged)}`;
      return new VerificationError('entry', message);
    }
    for (const [name, value] of this.#fields) {
      const found = (entry as Record<string, unknown>)[name];
      if (found !== value)
        return new VerificationError('entry', `the entry's ${quote(name)} is ${quote(found)}, not ${quote(value)}`);
    }
  }
}

/** A file alone does not give an entry that is signed or holds more than its digest, so the proof of such an entry carries it. */
export function withFileEntry<Proof extends object>(proof: Proof, canonical: Uint8Array): Proof & { entry?: object } {
  const entry = JSON.parse(decodeUtf8(canonical));
  const isBare = Object.keys(entry).length === 1 && Object.keys(entry.digest ?? {}).length === 1;
  return isBare ? proof : { ...proof, entry };
}

/**
 * What a proof must be about for it to vouch for a file. An entry that the proof carries is only a claim: it must hold
 * the file's digest, and is then checked against the proof like any other.
 */
export function withFile(given: Subject & { where?: string[] }, file: HashedFile, proof: unknown): Subject {
  if (canBeOfFile(proof) && !file.hasFields && (given.entry ?? given.leaf) === undefined)
    return { ...given, file: file.digest };
  const { type, entry: carried } = isJsonObject(proof) ? proof : ({} as Record<string, unknown>);
  if (type === LOOKUP) return { ...given, where: [...file.conditions, ...(given.where ?? [])] };
  const entry = given.entry ?? (isJsonObject(carried) ? JSON.stringify(carried) : file.entry);
  const mismatch = file.mismatchIn(readJson(canonicalEntry(entry)));
  if (mismatch) throw mismatch;
  return { ...given, entry };
}
