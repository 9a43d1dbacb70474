// Builds batches whose leaves are the SHA-256 digests of files, and finds the proofs of files in a batch.
import { about, count, TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import type { MerkleProof } from '../formats/trackforge/proof.js';
import { type Input, unpacked } from '../io/input.js';
import type { FileDigest } from '../verify/file.js';
import { Batch, Digests } from './batch.js';
import { type ListOptions, readDigestList } from './digest-list.js';

const MAX_NAMES_IN_ERROR = 20;

interface NamedFile {
  name: string;
  digest: FileDigest;
}

/** Builds a batch of hashed files and of lists of digests. Equal files share a leaf, and `note` is told of them. */
export async function batchOfFiles(
  files: NamedFile[],
  lists: Input[],
  { column, note }: ListOptions & { note(line: string): void },
): Promise<Batch> {
  const digests = new Digests();
  for (const { digest } of files) digests.add(digest.sha256);
  const starts: number[] = [];
  for (const list of lists) {
    starts.push(digests.count);
    const { chunks } = await unpacked(list);
    const options = { column, note: (line: string) => note(`${list.name}: ${line}.`) };
    await readDigestList(chunks, digests, options).catch((error) => Promise.reject(about(list.name, error)));
    if (digests.count === starts.at(-1)) note(`${list.name}: it holds no digest.`);
  }
  function nameOf(position: number): string {
    const list = starts.findLastIndex((start) => start <= position);
    return list < 0 ? files[position].name : `digest ${position - starts[list] + 1} of ${lists[list].name}`;
  }
  return Batch.of(digests, undefined, nameOf, note);
}

/** Returns the proof of each file, in order. Throws `not_found`, with the files' names, if the batch lacks any. */
export function proveFiles(batch: Batch, files: NamedFile[]): MerkleProof[] {
  const proofs = files.map(({ digest }) => batch.find(toHex(digest.sha256)));
  if (proofs.every((proof) => proof !== undefined)) return proofs;
  const missing = files.filter((_, i) => !proofs[i]).map(({ name }) => name);
  const names = missing.slice(0, MAX_NAMES_IN_ERROR).join(', ') + (missing.length > MAX_NAMES_IN_ERROR ? ', …' : '');
  const hint = batch.canonical ? '; it was built from records, so name a file of records without --file' : '';
  throw new TreeringError('not_found', `the batch lacks ${count(missing.length, 'file')}: ${names}${hint}`);
}
