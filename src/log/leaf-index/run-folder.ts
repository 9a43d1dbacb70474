// Keeps runs in a log's folder. Servers may share that folder, so each writes only to a folder of its own below it.
import { randomUUID } from 'node:crypto';
import { readSync } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm, statfs } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { namesIn } from '../../io/files.js';
import { tryLock } from '../../io/lock.js';
import type { DraftFile, RunFile, RunStorage } from './run-file.js';

const MAX_READERS = 64;
const FOLDER_NAME = /^hashes(-reader)?(-\d+)?$/;
const RUN_NAME = /^\d+-\d+\.run$/;
const DRAFT_NAME = /^\d+-\d+\.run\.new$/;

/** A run is written only if it leaves this much of the disk free, since the log's commits need the room more. */
const SPARE_BYTES = 64 * 1024 * 1024;

function numbered(logFolder: string, stem: string, number: number): string {
  return join(logFolder, number === 0 ? stem : `${stem}-${number}`);
}

/** Returns the folder in which the server of a writer slot keeps its runs. */
export function runFolderOf(logFolder: string, writerSlot: number): string {
  return numbered(logFolder, 'hashes', writerSlot);
}

/** A folder that cannot be listed counts as empty. */
function pathsIn(folder: string, pattern: RegExp): string[] {
  try {
    return namesIn(folder).flatMap((name) => (pattern.test(name) ? join(folder, name) : []));
  } catch {
    return [];
  }
}

/** Returns the paths of the runs of all servers. */
export function runPathsIn(logFolder: string): string[] {
  return pathsIn(logFolder, FOLDER_NAME).flatMap((folder) => pathsIn(folder, RUN_NAME));
}

/** Returns undefined if the file cannot be opened. Its server may just have merged it into another. */
export async function openRunFile(path: string, isOwn = false): Promise<RunFile | undefined> {
  const handle = await open(path, 'r').catch(() => undefined);
  return handle && new DiskFile(handle, path, isOwn ? 'published' : 'borrowed');
}

export class RunFolder implements RunStorage {
  readonly #logFolder: string;
  /** `own` is undefined until a read-only server has locked a folder, and stays so if it cannot write here. */
  #own: string | undefined;
  #unlock: (() => void) | undefined;

  /** A writer's folder goes with its `writerSlot`. A read-only server has none, and locks a folder when it needs one. */
  constructor(logFolder: string, writerSlot: number | undefined) {
    this.#logFolder = logFolder;
    if (writerSlot !== undefined) this.#own = runFolderOf(logFolder, writerSlot);
  }

  async openAll(): Promise<RunFile[]> {
    if (pathsIn(this.#logFolder, /^hashes-reader/).length > 0) this.#own ??= this.#lockReaderFolder();
    for (const draft of this.#own ? pathsIn(this.#own, DRAFT_NAME) : []) await remove(draft);
    const opening = runPathsIn(this.#logFolder).map((path) => openRunFile(path, dirname(path) === this.#own));
    return (await Promise.all(opening)).filter((file) => file !== undefined);
  }

  async create(start: number, end: number, words: number): Promise<DraftFile> {
    this.#own ??= this.#lockReaderFolder();
    const folder = this.#own ?? tmpdir();
    await mkdir(folder).catch((error) => error.code === 'EEXIST' || Promise.reject(error));
    const { bavail, bsize, blocks } = await statfs(folder);
    // Some network file systems report no size at all.
    if (blocks > 0 && bavail * bsize < 4 * words + SPARE_BYTES) throw new Error(`the disk of ${folder} is nearly full`);
    if (this.#own) {
      const path = join(folder, `${start}-${end}.run`);
      await remove(`${path}.new`);
      return new DiskFile(await open(`${path}.new`, 'wx+'), path, 'draft');
    }
    // A file without a name lasts for as long as it is open, so not even a killed server leaves it behind.
    const path = join(folder, `treering-${randomUUID()}.run`);
    const handle = await open(path, 'wx+', 0o600);
    await remove(path);
    return new DiskFile(handle, path, 'temporary');
  }

  release(): void {
    this.#unlock?.();
    this.#unlock = undefined;
  }

  #lockReaderFolder(): string | undefined {
    try {
      for (let number = 0; number < MAX_READERS; number++) {
        const folder = numbered(this.#logFolder, 'hashes-reader', number);
        this.#unlock = tryLock(`${folder}.lock`);
        if (this.#unlock) return folder;
      }
    } catch {
      // The log's folder is not writable, so new runs go to temporary files.
    }
  }
}

type FileState = 'draft' | 'published' | 'borrowed' | 'temporary';

/** The file stays open, so it can still be read after its owner has deleted it. */
class DiskFile implements DraftFile {
  readonly path: string;
  readonly #handle: FileHandle;
  #state: FileState;

  constructor(handle: FileHandle, path: string, state: FileState) {
    this.path = path;
    this.#handle = handle;
    this.#state = state;
  }

  get isOwn(): boolean {
    return this.#state !== 'borrowed';
  }

  readSync(target: Int32Array, position: number): void {
    expectWhole(readSync(this.#handle.fd, target, 0, target.byteLength, 4 * position), target);
  }

  async read(target: Int32Array, position: number): Promise<void> {
    expectWhole((await this.#handle.read(target, 0, target.byteLength, 4 * position)).bytesRead, target);
  }

  async write(source: Int32Array, position: number): Promise<void> {
    const bytes = new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
    for (let done = 0; done < bytes.length; )
      done += (await this.#handle.write(bytes, done, bytes.length - done, 4 * position + done)).bytesWritten;
  }

  async sync(): Promise<void> {
    if (this.#state === 'draft') await this.#handle.datasync();
  }

  /** The new name is not synced. If a power cut takes it back, the run is built again. */
  async publish(): Promise<void> {
    if (this.#state !== 'draft') return;
    await this.sync();
    await rename(`${this.path}.new`, this.path);
    this.#state = 'published';
  }

  close(): Promise<void> {
    return this.#handle.close().catch(() => {});
  }

  async discard(): Promise<void> {
    if (this.#state === 'draft') await remove(`${this.path}.new`);
    if (this.#state === 'published') await remove(this.path);
    await this.close();
  }
}

function expectWhole(bytesRead: number, target: Int32Array): void {
  if (bytesRead < target.byteLength) throw new Error('the file is cut short');
}

/** A file that cannot be deleted only takes up room, since every start checks what it finds. */
function remove(path: string): Promise<void> {
  return rm(path, { force: true }).catch(() => {});
}
