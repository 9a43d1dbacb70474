// A file of any kind and size is logged as an entry that holds its digest. `add`, `prove`, `verify` and `lookup` share
// the flags that name such files.
import type { Command } from 'commander';
import { type ErrorCode, quote, TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalEntry } from '../formats/json/entry.js';
import { readField, valuesOf } from '../formats/rules/fields.js';
import { hashInput } from '../io/hash-input.js';
import { type FileDigest, SMALL_FILE_BYTES } from '../verify/file.js';
import type { Io } from './io.js';
import { repeatable } from './options.js';
import { withProgress } from './progress.js';

const DIGEST = readField('/digest/sha256');

/** The refusals of a file's content, none of which applies to its digest. */
const NOT_ENTRIES: ErrorCode[] = [
  'invalid_json',
  'invalid_encoding',
  'duplicate_key',
  'lone_surrogate',
  'number_out_of_range',
  'unsafe_integer',
  'not_an_object',
  'too_deep',
  'entry_too_large',
  'empty_batch',
];

export interface FileFlags {
  file?: string[];
  set?: string[];
}

/** A file of --file, with the fields of --set. */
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

  /** The canonical entry that `add` logs for this file. */
  get entry(): Uint8Array {
    return canonicalEntry(JSON.stringify({ ...Object.fromEntries(this.#fields), digest: { sha256: this.#sha256 } }));
  }

  /** The conditions that look this file up: that of its digest, and then one for each field. */
  get conditions(): string[] {
    const pointerTo = (name: string): string => `/${name.replaceAll('~', '~0').replaceAll('/', '~1')}`;
    const fields = [...this.#fields].map(([name, value]) => `${pointerTo(name)}=${value}`);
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

export function addFileFlags(command: Command, file: string, set: string): Command {
  return command
    .option('--file <file>', `${file}; repeatable`, repeatable)
    .option('--set <name=value>', `with --file: ${set}; repeatable`, repeatable);
}

/** Hashes each file of --file as a stream, byte for byte. Returns undefined if that flag is not given. */
export async function hashFiles(io: Io, { file, set }: FileFlags): Promise<HashedFile[] | undefined> {
  if (!file && set) throw new TreeringError('invalid_argument', '--set goes with --file');
  if (!file) return;
  const fields = readFields(set ?? []);
  return withProgress(io, 'bytes hashed', async (progress) => {
    const hashed: HashedFile[] = [];
    let bytes = 0;
    for (const input of file.map((path) => io.input(path))) {
      const { digest, content } = await hashInput(input, 'sha256', SMALL_FILE_BYTES, (more) => {
        bytes += more;
        progress(bytes);
      });
      hashed.push(new HashedFile(input.name, { sha256: digest, content }, fields));
    }
    return hashed;
  });
}

function readFields(assignments: string[]): Map<string, string> {
  const fields = new Map<string, string>();
  for (const assignment of assignments) {
    const refusal = (problem: string): TreeringError =>
      new TreeringError('invalid_argument', `--set ${quote(assignment)}: ${problem}`);
    const split = assignment.indexOf('=');
    if (split < 1) throw refusal('expected NAME=VALUE, such as name=app');
    const name = assignment.slice(0, split);
    if (name.startsWith('/')) throw refusal('give the name of a member, without the "/" of a condition');
    if (name === 'digest') throw refusal("that member holds the file's digest");
    if (fields.has(name)) throw refusal('that name is set twice');
    fields.set(name, assignment.slice(split + 1));
  }
  return fields;
}

/** A file alone does not give an entry that is signed or holds more than its digest, so the proof of such an entry carries it. */
export function withFileEntry<Proof extends object>(proof: Proof, canonical: Uint8Array): Proof & { entry?: object } {
  const entry = JSON.parse(Buffer.from(canonical).toString());
  const isBare = Object.keys(entry).length === 1 && Object.keys(entry.digest ?? {}).length === 1;
  return isBare ? proof : { ...proof, entry };
}

/** Adds the advice to use --file to an error that refuses a file's content, and returns the error. */
export function suggestFileFlag(error: unknown): unknown {
  if (error instanceof TreeringError && NOT_ENTRIES.includes(error.code))
    error.message += '. With --file, a file of any kind and size is logged by its SHA-256';
  return error;
}
