import { closeSync, fsyncSync, openSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** Makes a file's content, or the names in a folder, survive a power cut. */
export function syncPath(path: string): void {
  // Windows cannot sync through a handle opened for reading, and NTFS journals names by itself.
  if (process.platform === 'win32') return;
  const descriptor = openSync(path, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

export function renameDurably(from: string, to: string): void {
  renameSync(from, to);
  syncPath(dirname(to));
}

/** After a crash the file is whole, or as it was before. By default only its owner can read it. */
export function writeDurably(path: string, content: string | Uint8Array, mode = 0o600): void {
  // No user's file has this name, and the next write clears up after an interrupted one.
  const draft = join(dirname(path), `.${basename(path).slice(-200)}.treering-new`);
  writeFileSync(draft, content, { mode, flush: true });
  renameDurably(draft, path);
}

/** Returns the names in a folder, sorted. A folder that does not exist has none. */
export function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return [];
    throw error;
  }
}
