import { mkdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { TreeringError } from '../../errors.js';
import { tryLock } from '../../io/lock.js';
import type { DataFolder } from './data-folder.js';

/** Servers that may share one data folder, when the log is in PostgreSQL. */
export const MAX_SEATS = 64;
const CREATION_WAIT_MS = 30_000;

export interface Seat {
  /** From 0. Each seat has a guard file of its own. */
  number: number;
  release(): void;
}

/** Takes the first free one of `seats` places in a folder. A log in SQLite has one. */
export function takeSeat(folder: DataFolder, seats = 1): Seat {
  mkdirSync(folder.path, { recursive: true, mode: 0o700 });
  for (let number = 0; number < seats; number++) {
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
