// A guard is a file outside the database that holds the latest head. It shows when the database has been restored from
// an old copy, before the log signs anything on top of that.
import { hash } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fdatasync,
  fdatasyncSync,
  fstatSync,
  openSync,
  readFileSync,
  statSync,
  writeSync,
} from 'node:fs';
import { dirname, resolve } from 'node:path';
import { promisify } from 'node:util';
import { TreeringError } from '../../errors.js';
import { decodeHead, type HeadClaims } from '../../formats/hcs27/head.js';
import { writeDurably } from '../../io/files.js';
import { expectWritable } from '../../io/writable.js';

// The file has three slots, each a line "<JWS> <its SHA-256>" padded to a disk block. Heads go to one slot, while the
// one before it is being synced and the third is already safe. So a power cut can tear a slot but never all three,
// and no writer waits for a second fsync.
const SLOTS = 3;
const SLOT_BYTES = 4096;

function slotFor(jws: string): string {
  return `${`${jws} ${hash('sha256', jws)}`.padEnd(SLOT_BYTES - 1)}\n`;
}

export interface GuardedHead extends HeadClaims {
  /** The keys of all the file's heads. Two keys may sign one tree in one second, and neither head is then the newer. */
  kids?: string[];
}

/** Returns the newest head in a guard file, or undefined if there is no such file. */
export function readGuard(path: string): GuardedHead | undefined {
  if (!existsSync(path)) return;
  const text = statSync(path).size === SLOTS * SLOT_BYTES ? readFileSync(path, 'latin1') : '';
  const heads: HeadClaims[] = [];
  for (let offset = 0; offset < text.length; offset += SLOT_BYTES) {
    const slot = text.slice(offset, offset + SLOT_BYTES);
    const [jws] = slot.split(' ', 1);
    if (slot === slotFor(jws)) heads.push(decodeHead(jws));
  }
  if (heads.length === 0) {
    throw new TreeringError(
      'cannot_open',
      `${path} is not a guard file, or is damaged. If it was this log's guard and you are sure that the database is the newest copy, delete it and start once with --new-guard`,
    );
  }
  const newest = heads.reduce((a, b) =>
    b.treeSize > a.treeSize || (b.treeSize === a.treeSize && b.timestamp > a.timestamp) ? b : a,
  );
  return { ...newest, kids: heads.map(({ kid }) => kid) };
}

/** Throws unless a guard file could be made at `path`. A missing folder is not created: its disk may not be mounted. */
export function expectRoomForGuard(path: string): void {
  const folder = dirname(resolve(path));
  if (!existsSync(folder)) throw new TreeringError('cannot_open', `the folder ${folder} for the guard does not exist`);
  expectWritable(folder);
}

export function writeGuard(path: string, jws: string): void {
  expectRoomForGuard(path);
  writeDurably(path, slotFor(jws).repeat(SLOTS));
}

/** A guard file that is open for writing. */
export class GuardFile {
  readonly #path: string;
  #descriptor: number;
  #slot = 0;
  #isDirty = false;
  /** The size of the newest head in the file, and that head if this process wrote it. */
  #newest: { treeSize: number; jws?: string };

  /** Opens an existing file. */
  constructor(path: string) {
    this.#path = path;
    expectWritable(path);
    this.#newest = { treeSize: Number(readGuard(path)?.treeSize) };
    this.#descriptor = openSync(path, 'r+');
  }

  /** Writes a head, which then survives a crash of the process. Call it after the commit, before anyone sees the head. */
  keep(treeSize: number, jws: string): void {
    // While a replica is down, a log may start from an earlier head than the one that it showed last.
    if (treeSize < this.#newest.treeSize) return;
    const written = writeSync(this.#descriptor, slotFor(jws), this.#slot * SLOT_BYTES, 'latin1');
    if (written !== SLOT_BYTES) throw new Error(`could write only ${written} bytes to ${this.#path}`);
    this.#newest = { treeSize, jws };
    this.#isDirty = true;
  }

  /** Makes the last head survive a power cut too. Calls must not overlap. */
  async sync(): Promise<void> {
    const { jws } = this.#newest;
    // If the file was deleted, moved or replaced, heads would go on into a file that nobody will ever read.
    if (jws && statSync(this.#path, { throwIfNoEntry: false })?.ino !== fstatSync(this.#descriptor).ino) {
      writeGuard(this.#path, jws);
      const unlinked = this.#descriptor;
      this.#descriptor = openSync(this.#path, 'r+');
      closeSync(unlinked);
    }
    if (!this.#isDirty) return;
    this.#isDirty = false;
    this.#slot = (this.#slot + 1) % SLOTS;
    await promisify(fdatasync)(this.#descriptor);
  }

  close(): void {
    try {
      fdatasyncSync(this.#descriptor);
    } finally {
      closeSync(this.#descriptor);
    }
  }
}
