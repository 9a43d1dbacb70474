// Answers that hold several proofs or heads.
import { TreeringError } from '../errors.js';
import type { Entry } from '../formats/json/entry.js';
import { isJsonObject } from '../formats/json/parse.js';
import { RecordSplitter } from '../formats/json/records.js';
import { toUtf8 } from '../formats/json/text.js';

/**
 * The proofs in an array, in a page of `GET /v1/heads`, or in the answer of `POST /v1/entries/batch`. Returns
 * undefined for any other value.
 */
export function proofsListedIn(value: unknown): unknown[] | undefined {
  const proofs = Array.isArray(value) ? value : isJsonObject(value) ? proofsInAnswer(value) : undefined;
  if (proofs?.length === 0) throw new TreeringError('invalid_argument', 'the list is empty, so it proves nothing');
  return proofs;
}

function proofsInAnswer(answer: Record<string, unknown>): unknown[] | undefined {
  const { heads, entries, treeSize, rootHash, rootSignature, treeVersion } = answer;
  if (Array.isArray(heads) && Object.keys(answer).length === 1) return heads;
  if (!Array.isArray(entries) || rootHash === undefined || 'leafHash' in answer) return;
  if (entries.length > 0 && !entries.some((item) => isJsonObject(item) && 'path' in item)) {
    throw new TreeringError(
      'invalid_argument',
      'this answer to a batch has no paths, so it does not prove its entries; post the batch again with ?proofs=true',
    );
  }
  // Each item becomes an inclusion proof under the answer's one head, whatever other fields the item has.
  return entries.map((item) => {
    const { leafHash, leafIndex, path } = isJsonObject(item) ? item : ({} as Record<string, unknown>);
    return { leafHash, leafIndex, path, treeSize, rootHash, rootSignature, treeVersion };
  });
}

/** The entries in an array, or in a text that holds an array of objects or objects one after another. */
export function entriesListedIn(entries: Entry): Entry[] {
  if (typeof entries !== 'string' && !(entries instanceof Uint8Array))
    return Array.isArray(entries) ? entries : [entries];
  return Array.from(new RecordSplitter().push(toUtf8(entries), true), ({ utf8 }) => utf8);
}

/** Takes the record after a proof from its list or file, if that record has the given `type`. */
export type Following = (type: string) => Promise<unknown>;

/** The records of a list or a file. Most are proofs, but a long lookup or a piece of evidence takes several. */
export class ProofRecords {
  readonly #source: Iterator<unknown> | AsyncIterator<unknown>;
  #ahead: IteratorResult<unknown> | undefined;

  constructor(source: Iterator<unknown> | AsyncIterator<unknown>) {
    this.#source = source;
  }

  async next(): Promise<IteratorResult<unknown>> {
    const record = this.#ahead ?? (await this.#source.next());
    this.#ahead = undefined;
    return record;
  }

  readonly following: Following = async (type) => {
    const record = await this.next();
    if (isJsonObject(record.value) && record.value.type === type) return record.value;
    this.#ahead = record;
  };
}
