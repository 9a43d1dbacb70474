import type { KeyObject } from 'node:crypto';
import type { DataFolder } from '../log/folder.js';
import type { StateFolder } from '../store/state-folder.js';
import type { Store } from '../store/store.js';
import { nameOf, readSmallFile } from './input.js';

export interface LocalFlags {
  data: string;
  json?: boolean;
}

/** Runs a command on a log's own store, which a server may be using too. */
export async function withStore<T>(
  { data }: LocalFlags,
  access: 'read' | 'write',
  work: (store: Store, folder: DataFolder) => Promise<T>,
): Promise<T> {
  const { DataFolder } = await import('../log/folder.js');
  const folder = new DataFolder(data);
  const store = folder.openStore(access);
  try {
    return await work(store, folder);
  } finally {
    await store.close();
  }
}

/** Runs a command that has a folder to itself. */
export async function withState<T>(path: string, user: string, work: (folder: StateFolder) => Promise<T>): Promise<T> {
  const { StateFolder } = await import('../store/state-folder.js');
  const folder = new StateFolder(path, user);
  return work(folder).finally(folder.release);
}

export async function readKeyFile(file: string | undefined): Promise<KeyObject | undefined> {
  if (file === undefined) return;
  const { readPrivateKey } = await import('../log/signer.js');
  return readPrivateKey(await readSmallFile(file), nameOf(file));
}
