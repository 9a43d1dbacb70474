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

/** An object's proof is stored below this folder, at the object's own path. Ids may repeat or contain slashes. */
export const PROOFS_FOLDER = 'merkle-proofs';
export const SEAL_FILE = 'merkle-seal.json';

/** Writes files within a catalog's folder. Each is renamed into place, so an interrupted run leaves no partial file. */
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
      // The temporary name is always the same, so the next run removes what an interrupted one left.
      const temporary = join(dirname(path), `.${basename(path).slice(-200)}.new`);
      rmSync(temporary, { force: true });
      writeFileSync(temporary, text, { flag: 'wx' });
      if (existing?.isFile()) chmodSync(temporary, existing.mode);
      renameSync(temporary, path);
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
    if (!this.#source.contains(realpathSync(folder))) throw new Error(`${folder} leads outside the catalog's folder`);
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

/** Whether stamping wrote this file for that root. A proof with another root may belong to another catalog. */
export function isProofOf(root: unknown, file: string): boolean {
  const text = readFileSync(file, 'utf8');
  return text.startsWith('{"target_hash"') && text.includes(`"root":${JSON.stringify(root)}`);
}
