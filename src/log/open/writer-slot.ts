import { setTimeout as sleep } from 'node:timers/promises';
import { TreeringError } from '../../errors.js';
import { tryLock } from '../../io/lock.js';
import { makeWritableFolder } from '../../io/writable.js';
import type { DataFolder } from './data-folder.js';

/** This many servers may share one data folder, when the log is in PostgreSQL. */
export const MAX_WRITERS = 64;
const CREATION_WAIT_MS = 30_000;

/** A lock in the data folder, which a writing server holds for as long as it runs. */
export interface WriterSlot {
  /** Slots are numbered from 0, and each has a guard file of its own. */
  number: number;
  release(): void;
}

/** Takes the first free slot of a folder. A log in SQLite has only one. */
export function takeWriterSlot(folder: DataFolder, slots = 1): WriterSlot {
  makeWritableFolder(folder.path, 0o700);
  for (let number = 0; number < slots; number++) {
    const release = tryLock(number === 0 ? folder.lock : `${folder.lock}-${number}`);
    if (release) return { number, release };
  }
  throw new TreeringError('cannot_open', `the log in ${folder.path} is in use by another server; stop that one first`);
}

/** Of servers that start together on an empty folder, one creates the log and the others wait. */
export async function oneAtATime(folder: DataFolder, work: () => Promise<void>): Promise<void> {
  for (const deadline = performance.now() + CREATION_WAIT_MS; performance.now() < deadline; await sleep(50)) {
    const release = tryLock(`${folder.lock}-start`);
    if (release) return work().finally(release);
  }
  throw new TreeringError('cannot_open', `another server is stuck while starting in ${folder.path}`);
}
