// Keeps an audit's rebuilt index between runs. The file holds only the leaves, and is believed only if they give the
// root that the audit's own state names. Otherwise the index is rebuilt from the log.
import { closeSync, existsSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { toBase64 } from '../formats/hcs27/encoding.js';
import type { Index } from '../formats/rules/indexes.js';
import { LEAF_BYTES } from '../formats/rules/memory-index.js';
import { writeInPieces } from '../io/write-in-pieces.js';
import { IndexReplay } from '../verify/index-replay.js';
import { StoredHash } from './state-file.js';

const FILE = 'audit-index.bin';

export const CachedIndex = z.object({
  /** The indexes, each as its sorted fields in JSON */
  fields: z.array(z.string()),
  size: z.number().int().nonnegative(),
  root: StoredHash,
});
export type CachedIndex = z.infer<typeof CachedIndex>;

const fieldsOf = (indexes: readonly Index[]): string[] =>
  indexes.map((index) => JSON.stringify(index.map(({ pointer }) => pointer))).sort();

export async function saveIndex(folder: string, { trie, indexes, size }: IndexReplay): Promise<CachedIndex> {
  await writeInPieces(join(folder, FILE), (write) => {
    for (const leaves of trie.leaves()) write(leaves);
  });
  return { fields: fieldsOf(indexes), size, root: toBase64(trie.root()) };
}

/** Gives nothing if the file is missing or damaged, or is of other indexes. */
export function loadIndex(folder: string, cached: CachedIndex, indexes: readonly Index[]): IndexReplay | undefined {
  const path = join(folder, FILE);
  if (JSON.stringify(cached.fields) !== JSON.stringify(fieldsOf(indexes)) || !existsSync(path)) return;
  const replay = new IndexReplay(indexes);
  const leaves = new Uint8Array(4096 * LEAF_BYTES);
  const descriptor = openSync(path, 'r');
  try {
    for (let length = readSync(descriptor, leaves); length > 0; length = readSync(descriptor, leaves))
      replay.trie.restore(leaves.subarray(0, length));
  } finally {
    closeSync(descriptor);
  }
  replay.size = cached.size;
  return toBase64(replay.trie.root()) === cached.root ? replay : undefined;
}
