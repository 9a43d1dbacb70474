import type { KeyObject } from 'node:crypto';
import type { Command } from 'commander';
import { TreeringError } from '../errors.js';
import { bytesOf } from '../io/input.js';
import type { StateFolder } from '../io/state-folder.js';
import type { DataFolder } from '../log/open/data-folder.js';
import type { Store } from '../store/store.js';
import type { Io } from './io.js';
import { dataOption } from './options.js';
import { setting } from './settings.js';

export interface LocalFlags {
  data: string;
  database?: string;
  log?: string;
  json?: boolean;
}

/** The options that say where a log is kept. */
export function withLocal(
  command: Command,
  { isOfOneLog = true, log = 'a named log, in place of the default one' } = {},
): Command {
  command.addOption(dataOption()).addOption(setting('--database <url>', 'a postgres:// URL, if the log is kept there'));
  return isOfOneLog ? command.option('--log <name>', log) : command;
}

/** Runs a command on a log's own store, which a server may be using too. */
export async function withStore<T>(
  { data, database, log }: LocalFlags,
  access: 'read' | 'write',
  work: (store: Store, folder: DataFolder) => Promise<T>,
): Promise<T> {
  const { DataFolder } = await import('../log/open/data-folder.js');
  const { placeOf } = await import('../log/open/location.js');
  const folder = new DataFolder(data, log);
  const store = await placeOf(folder, database).open(access);
  try {
    await refuseRetired(store);
    return await work(store, folder);
  } finally {
    await store.close();
  }
}

/** After a migration, a call that forgets --database would revoke a token, or back up a log, that no server uses. */
async function refuseRetired(store: Store): Promise<void> {
  const { readRecords } = await import('../log/records/records.js');
  // Damage is for the command itself to report.
  const retired = (await readRecords(store).catch(() => undefined))?.retired;
  if (retired) throw new TreeringError('cannot_open', `this database is retired: ${retired.reason}. Check --database`);
}

/** Runs a command that has a folder to itself. */
export async function withState<T>(path: string, user: string, work: (folder: StateFolder) => Promise<T>): Promise<T> {
  const { StateFolder } = await import('../io/state-folder.js');
  const folder = new StateFolder(path, user);
  return work(folder).finally(folder.release);
}

export async function readKeyFile(io: Io, file: string | undefined): Promise<KeyObject | undefined> {
  if (file === undefined) return;
  const { readPrivateKey } = await import('../log/keys/signer.js');
  const input = io.input(file);
  return readPrivateKey(await bytesOf(input), input.name);
}
