// C2SP tlog-tiles: the paths of tiles, and the encoding of entry bundles.
import { concatenate } from '../json/text.js';
import { malformed } from './note.js';

export const HEIGHT = 8;
export const WIDTH = 256;

export interface TileId {
  /** A level of hash tiles, or the entry bundles. */
  level: number | 'entries';
  index: number;
  /** The number of hashes or entries in the tile: 256, or fewer in a partial tile. */
  width: number;
}

/** The number of hashes, or entries, that all tiles of a level hold in a tree of `treeSize` leaves. */
export function countAt(level: TileId['level'], treeSize: number): number {
  return Math.floor(treeSize / WIDTH ** (level === 'entries' ? 0 : level));
}

/** The tile at `level` and `index`, with the width that it has in a tree of `treeSize` leaves. The width may be 0. */
export function tileInTree(treeSize: number, level: TileId['level'], index: number): TileId {
  return { level, index, width: Math.max(0, Math.min(WIDTH, countAt(level, treeSize) - index * WIDTH)) };
}

export function tilePath({ level, index, width }: TileId): string {
  const digits = String(index);
  const groups = digits.padStart(Math.ceil(digits.length / 3) * 3, '0').replace(/\d{3}(?!$)/g, 'x$&/');
  return `tile/${level}/${groups}${width < WIDTH ? `.p/${width}` : ''}`;
}

/** Parses a tile's path. Returns undefined unless the path is exactly what `tilePath` writes for that tile. */
export function readTilePath(path: string): TileId | undefined {
  const [, level, groups, width] = /^tile\/(entries|\d\d?)\/([x\d/]{3,28})(?:\.p\/([1-9]\d{0,2}))?$/.exec(path) ?? [];
  if (!level || Number(level) > 63) return;
  const index = Number(groups.replace(/\D/g, ''));
  const id: TileId = { level: level === 'entries' ? level : Number(level), index, width: Number(width ?? WIDTH) };
  return Number.isSafeInteger(index) && tilePath(id) === path ? id : undefined;
}

export function writeBundle(entries: readonly Uint8Array[]): Uint8Array {
  return concatenate(entries.flatMap((entry) => [Uint8Array.of(entry.length >> 8, entry.length), entry]));
}

export function readBundle(bundle: Uint8Array): Uint8Array[] {
  const entries: Uint8Array[] = [];
  for (let at = 0; at < bundle.length; ) {
    const end = at + 2 + ((bundle[at] << 8) | bundle[at + 1]);
    if (end > bundle.length) throw malformed('an entry bundle', `its entry ${entries.length} is cut short`);
    if (entries.push(bundle.subarray(at + 2, end)) > WIDTH)
      throw malformed('an entry bundle', `it has over ${WIDTH} entries`);
    at = end;
  }
  return entries;
}
