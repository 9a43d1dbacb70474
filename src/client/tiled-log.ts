// Fetches the checkpoint of a C2SP tiled log, and gets consistency proofs from its tiles.

import { quote, TreeringError, VerificationError } from '../errors.js';
import { checkCheckpoint, type Policy, type TrustedCheckpoint } from '../formats/c2sp/policy.js';
import { toBase64 } from '../formats/hcs27/encoding.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { SmallCache } from '../formats/small-cache.js';
import { checkLogSignature } from '../verify/evidence.js';
import type { SizedRoot } from './compare.js';
import type { ReadFile } from './tile-files.js';
import { TileTree } from './tile-tree.js';
import type { Prover } from './timeline.js';

export interface TiledLog {
  checkpoint: TrustedCheckpoint;
  tree: TileTree;
}

export type TreeOpener = (tree: SizedRoot) => Promise<TileTree>;

/** Reads a log's checkpoint, and opens the tree behind it. */
export async function openTiledLog(read: ReadFile, policy: Policy): Promise<TiledLog> {
  const checkpoint = checkCheckpoint(await fetchNote(read), policy);
  return { checkpoint, tree: await TileTree.open(checkpoint, read) };
}

export async function fetchNote(read: ReadFile): Promise<string> {
  const bytes = await read('checkpoint');
  try {
    return decodeUtf8(bytes);
  } catch {
    throw new VerificationError('format', 'the checkpoint is not UTF-8');
  }
}

/**
 * Fetches a checkpoint that the log has signed, for `origin` if that is known. The quorum is left to the caller,
 * because a checkpoint without it is still the log's word and must fit the log's history.
 */
export async function fetchCheckpoint(read: ReadFile, policy: Policy, origin?: string): Promise<TrustedCheckpoint> {
  const checkpoint = checkLogSignature(await fetchNote(read), policy);
  if (checkpoint.origin === (origin ?? checkpoint.origin)) return checkpoint;
  throw new VerificationError('origin', `the log was ${quote(origin)}, and is now ${quote(checkpoint.origin)}`);
}

/** Says why a checkpoint lacks the policy's quorum, or gives nothing if it has it. A false cosignature throws. */
export function missingQuorum(note: string, policy: Policy): string | undefined {
  try {
    checkCheckpoint(note, policy);
  } catch (error) {
    const isMissing =
      error instanceof VerificationError
        ? error.step === 'quorum'
        : error instanceof TreeringError && error.code === 'pending';
    if (!isMissing) throw error;
    return (error as Error).message;
  }
}

/** Opens trees, and keeps the last two, so that proving a tree and then reading it fetch its tiles once. */
export function treeOpener(read: ReadFile): TreeOpener {
  const opened = new SmallCache<TileTree>(2);
  return async (tree) => {
    const key = `${tree.treeSize} ${toBase64(tree.root)}`;
    const tiles = opened.get(key) ?? (await TileTree.open(tree, read));
    opened.set(key, tiles);
    return tiles;
  };
}

export function tileProver(open: TreeOpener): Prover {
  return async (smaller, larger) => (await open(larger)).prefix(Number(smaller.treeSize));
}
