import {
  chmodSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { messageOf, TreeringError } from '../errors.js';
import type { FolderSource } from './source.js';

/** An object's proof has the object's own path below this folder. An id would not do: it may repeat, or hold a slash. */
export const PROOFS_FOLDER = 'merkle-proofs';
export const SEAL_FILE = 'merkle-seal.json';

/** Writes within a catalog's folder, by renaming, so that an interrupted run leaves each file old or new. */
export class CatalogWriter {
  /** How many files have changed. */
  written = 0;
  readonly #source: FolderSource;
  readonly #safeFolders = new Set<string>();

  constructor(source: FolderSource) {
    this.#source = source;
  }

  write(path: string, text: string): void {
    try {
      this.#makeFolder(dirname(path));
      const existing = lstatSync(path, { throwIfNoEntry: false });
      if (existing?.isFile() && existing.size === Buffer.byteLength(text) && readFileSync(path, 'utf8') === text)
        return;
      // The name is always the same, so the next run clears up after an interrupted one.
      const draft = join(dirname(path), `.${basename(path).slice(-200)}.new`);
      rmSync(draft, { force: true });
      writeFileSync(draft, text, { flag: 'wx' });
      if (existing?.isFile()) chmodSync(draft, existing.mode);
      renameSync(draft, path);
      this.written++;
    } catch (error) {
      throw new TreeringError('invalid_argument', `cannot write ${path}: ${messageOf(error)}`);
    }
  }

  #makeFolder(folder: string): void {
    if (this.#safeFolders.has(folder)) return;
    if (!existsSync(folder)) {
      this.#makeFolder(dirname(folder));
      mkdirSync(folder);
    }
    if (!this.#source.holds(realpathSync(folder))) throw new Error(`${folder} leads outside the catalog's folder`);
    this.#safeFolders.add(folder);
  }
}

/** The JSON files below a folder. Symbolic links and hidden folders are not followed. */
export function* jsonFilesIn(folder: string): Generator<string> {
  if (!lstatSync(folder, { throwIfNoEntry: false })?.isDirectory()) return;
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    if (entry.isDirectory() && !entry.name.startsWith('.')) yield* jsonFilesIn(join(folder, entry.name));
    else if (entry.isFile() && /\.(geo)?json$/i.test(entry.name)) yield join(folder, entry.name);
  }
}
