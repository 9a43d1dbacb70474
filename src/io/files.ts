import { randomUUID } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fsyncSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  writeFileSync,
} from 'node:fs';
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

/**
 * Replaces a file. After a crash the file is whole, or as it was before. By default only its owner can read it.
 * `isContended` is for a file that several processes may write at once.
 */
export function writeDurably(
  path: string,
  content: string | Uint8Array,
  mode = 0o600,
  { isContended = false } = {},
): void {
  // No user's file has such a name. With a fixed name, the next write clears up after an interrupted one.
  const draft = join(dirname(path), `.${basename(path).slice(-200)}.treering-${isContended ? randomUUID() : 'new'}`);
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

/**
 * Writes a value durably as `stem.json`, and returns the file's name. It never replaces other content: if the name is
 * taken, it tries `stem.2.json` and so on.
 */
export function writeNewJson(folder: string, stem: string, value: unknown): string {
  const text = `${JSON.stringify(value, null, 2)}\n`;
  for (let n = 1; ; n++) {
    const name = `${stem}${n === 1 ? '' : `.${n}`}.json`;
    const path = join(folder, name);
    if (!existsSync(path)) writeDurably(path, text, 0o644);
    if (readFileSync(path, 'utf8') === text) return name;
  }
}
