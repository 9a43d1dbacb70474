import { closeSync, fsyncSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { renameDurably } from './files.js';

/**
 * Like `writeDurably`, for content that is too large to hold in memory. `fill` writes it a piece at a time. If `fill`
 * throws, the file stays as it was.
 */
export async function writeInPieces<T>(
  path: string,
  fill: (write: (piece: string | Uint8Array) => void) => Promise<T> | T,
): Promise<T> {
  const draft = join(dirname(path), `.${basename(path)}.treering-new`);
  const descriptor = openSync(draft, 'w', 0o644);
  let result: T;
  try {
    try {
      result = await fill((piece) => writeFileSync(descriptor, piece));
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
    renameDurably(draft, path);
  } finally {
    rmSync(draft, { force: true });
  }
  return result;
}
