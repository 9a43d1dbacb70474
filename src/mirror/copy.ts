// The static files of a copy of a tiled log.
import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { ReadFile } from '../client/tile-files.js';
import { TileTree } from '../client/tile-tree.js';
import type { TiledLog } from '../client/tiled-log.js';
import { messageOf, TreeringError } from '../errors.js';
import { readCheckpoint, readNote } from '../formats/c2sp/note.js';
import { countAt, type TileId, tileInTree, tilePath, WIDTH, writeBundle } from '../formats/c2sp/tiles.js';
import { concatenate } from '../formats/json/text.js';
import { syncPath, writeDurably } from '../io/files.js';

const DOWNLOADS = 6;
/** This file marks a copy that lacks some entry bundles, although it may have the last. */
const GAP_MARK = '.lacks-entries';

export interface CopyOptions {
  /** Whether to copy the entry bundles besides the hash tiles. */
  entries: boolean;
  progress?(done: number, total: number): void;
}

export function holdsTiledLog(folder: string): boolean {
  return existsSync(join(folder, 'checkpoint'));
}

export function readFileIn(folder: string): ReadFile {
  return (path) =>
    readFile(join(folder, path)).catch((error) => {
      throw new TreeringError(error.code === 'ENOENT' ? 'not_found' : 'invalid_argument', messageOf(error));
    });
}

/** Brings a copy of size `from` up to a checkpoint that is proved to extend it. */
export async function copyTiles(
  remote: TiledLog,
  from: number,
  folder: string,
  { entries, progress }: CopyOptions,
): Promise<void> {
  const { tree } = remote;
  const levels: TileId['level'][] = Array.from({ length: tree.levels }, (_, level) => level);
  const lacksEntries = entries && existsSync(join(folder, GAP_MARK));
  if (!entries && tree.size > from) write(folder, GAP_MARK, '');
  // Each bundle follows the level 0 tile that checks it, so that the tile is still cached and is fetched only once.
  const tileIds = function* (): Generator<TileId> {
    for (const level of levels.toReversed()) {
      for (
        let index = lacksEntries ? 0 : Math.floor(countAt(level, from) / WIDTH);
        index * WIDTH < countAt(level, tree.size);
        index++
      ) {
        yield tileInTree(tree.size, level, index);
        if (level === 0 && entries) yield tileInTree(tree.size, 'entries', index);
      }
    }
  };
  const queue = tileIds();
  const outcomes = await Promise.allSettled(
    Array.from({ length: DOWNLOADS }, async () => {
      // A failure closes the shared generator, which ends the other loops too.
      for (const id of queue) {
        await copyTile(tree, id, folder);
        if (id.level === 0) progress?.(id.index * WIDTH + id.width, tree.size);
      }
    }),
  );
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;

  // The checkpoint is written last, so that a reader never sees a checkpoint without its tiles.
  write(folder, 'checkpoint', remote.checkpoint.note);
  if (lacksEntries) rmSync(join(folder, GAP_MARK));
  for (const level of [...levels, 'entries' as const]) {
    const outgrown = tileInTree(tree.size, level, Math.floor(countAt(level, from) / WIDTH));
    const isReplaced = outgrown.width === WIDTH && existsSync(join(folder, tilePath(outgrown)));
    if (isReplaced) rmSync(join(folder, `${tilePath(outgrown)}.p`), { recursive: true, force: true });
  }
}

/** Opens the copy in a folder, if there is one. Its checkpoint is not checked again, since the policy may have changed. */
export async function openCopy(folder: string): Promise<TiledLog | undefined> {
  if (!holdsTiledLog(folder)) return;
  try {
    const note = readFileSync(join(folder, 'checkpoint'), 'utf8');
    const checkpoint = { ...readCheckpoint(readNote(note).text), note, witnesses: [] };
    return { checkpoint, tree: await TileTree.open(checkpoint, readFileIn(folder)) };
  } catch (error) {
    throw damagedCopy(folder, error);
  }
}

/** The error for any failure to read the copy's own files, for which the log is not to blame. */
export function damagedCopy(folder: string, cause: unknown): TreeringError {
  const advice = `To mend it, remove ${join(folder, 'checkpoint')} and mirror a source that is up to date`;
  return new TreeringError('damaged', `the copy in ${folder} is damaged: ${messageOf(cause)}. ${advice}`);
}

async function copyTile(tree: TileTree, id: TileId, folder: string): Promise<void> {
  const path = tilePath(id);
  const existing = await readFile(join(folder, path)).catch(() => undefined);
  // An interrupted run leaves its bundles, which are kept if they are right.
  if (id.level === 'entries' && existing && (await tree.holds(id.index, existing))) return;
  const bytes =
    id.level === 'entries'
      ? writeBundle(await tree.entries(id.index))
      : concatenate(await tree.hashes(id.level, id.index));
  if (!existing?.equals(bytes)) write(folder, path, bytes);
}

function write(folder: string, path: string, content: string | Uint8Array): void {
  const file = join(folder, path);
  const firstMade = mkdirSync(dirname(file), { recursive: true });
  writeDurably(file, content, 0o644);
  for (let made = dirname(file); firstMade && made.length >= firstMade.length; made = dirname(made))
    syncPath(dirname(made));
}
