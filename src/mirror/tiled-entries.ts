import type { ReadFile } from '../client/tile-files.js';
import type { TileTree } from '../client/tile-tree.js';
import { openTiledLog } from '../client/tiled-log.js';
import { TreeringError } from '../errors.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { WIDTH } from '../formats/c2sp/tiles.js';
import { isCanonical } from '../formats/json/entry.js';

/** Four of the largest bundles fit a log's write queue. */
const BUNDLES_AT_ONCE = 4;

/** Opens a tiled log as the source of an import: its entries, and the size and root of its verified checkpoint. */
export async function openTiledEntries(
  read: ReadFile,
  policy: Policy,
): Promise<{ batches: AsyncIterable<Uint8Array[]>; root: Uint8Array; size: number }> {
  const { checkpoint, tree } = await openTiledLog(read, policy);
  return { batches: canonicalEntriesOf(tree), root: checkpoint.root, size: tree.size };
}

/** Yields a tiled log's verified entries in order. Throws if one is not a JSON object in canonical form. */
async function* canonicalEntriesOf(tree: TileTree): AsyncGenerator<Uint8Array[]> {
  const bundles = Math.ceil(tree.size / WIDTH);
  for (let first = 0; first < bundles; first += BUNDLES_AT_ONCE) {
    const fetching = Array.from({ length: Math.min(BUNDLES_AT_ONCE, bundles - first) }, (_, i) =>
      tree.entries(first + i),
    );
    const entries = (await Promise.all(fetching)).flat();
    const bad = entries.findIndex((entry) => !isCanonical(entry));
    if (bad >= 0) {
      const problem = `entry ${first * WIDTH + bad} of the source is not a JSON object in RFC 8785 form`;
      throw new TreeringError('invalid_argument', `${problem}, so an HCS-27 log could not have the same root`);
    }
    yield entries;
  }
}
