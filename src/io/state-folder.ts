import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { z } from 'zod';
import { messageOf, TreeringError } from '../errors.js';
import { writeDurably } from './files.js';
import { tryLock } from './lock.js';
import { makeWritableFolder } from './writable.js';

/** A folder in which one process at a time keeps small JSON files, each replaced atomically. */
export class StateFolder {
  readonly path: string;
  readonly release: () => void;

  /** `user` names the lock, so that different commands may share a folder. */
  constructor(path: string, user: string) {
    this.path = resolve(path);
    makeWritableFolder(this.path);
    let release: (() => void) | undefined;
    try {
      release = tryLock(join(this.path, `.${user}.lock`));
    } catch (error) {
      throw new TreeringError('cannot_open', `cannot use the folder ${this.path}: ${messageOf(error)}`);
    }
    if (!release) throw new TreeringError('cannot_open', `another ${user} is using ${this.path}`);
    this.release = release;
  }

  /** A damaged file is an error. Starting afresh would forget what was trusted. */
  read<T>(name: string, schema: z.ZodType<T>): T | undefined {
    const file = join(this.path, name);
    if (!existsSync(file)) return;
    try {
      return schema.parse(JSON.parse(readFileSync(file, 'utf8')));
    } catch (cause) {
      throw new TreeringError(
        'cannot_open',
        `${file} is damaged, or from a newer release; restore it, or delete it to start over`,
        { cause },
      );
    }
  }

  /** Returns the file's path. */
  write(name: string, value: unknown): string {
    const file = join(this.path, name);
    writeDurably(file, `${JSON.stringify(value, null, 2)}\n`, 0o644);
    return file;
  }
}

/** Locks a state folder, calls `work`, and releases the folder. */
export async function withStateFolder<T>(
  path: string,
  user: string,
  work: (folder: StateFolder) => Promise<T>,
): Promise<T> {
  const folder = new StateFolder(path, user);
  return work(folder).finally(folder.release);
}
