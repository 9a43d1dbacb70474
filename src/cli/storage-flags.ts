import type { KeyObject } from 'node:crypto';
import { type Command, Option } from 'commander';
import { TreeringError } from '../errors.js';
import { bytesOf } from '../io/input.js';
import type { StoredLog } from '../log/admin/stored-log.js';
import type { Io } from './io.js';
import { dataOption } from './options.js';
import { setting } from './settings.js';

export interface StorageFlags extends StoredLog {
  json?: boolean;
}

/** Adds the flags that say where a log is stored. `log` is the help text of --log. */
export function addStorageFlags(
  command: Command,
  { hasLogFlag = true, log = 'a named log, in place of the default one' } = {},
): Command {
  command.addOption(dataOption()).addOption(setting('--database <url>', 'a postgres:// URL, if the log is kept there'));
  return hasLogFlag ? command.option('--log <name>', log) : command;
}

/** For a command that reads either a data folder or, with --url, a running log. */
export function refuseFlagsOfOtherSource(command: Command, isRemote: boolean): void {
  const otherFlags = isRemote ? ['data', 'database', 'log'] : ['origin', 'keys'];
  const stray = otherFlags.find((name) => command.getOptionValueSource(name) === 'cli');
  if (stray) throw new TreeringError('invalid_argument', `--${stray} goes ${isRemote ? 'without' : 'with'} --url`);
}

/** Reads the private key that --key names, if that flag is given. */
export async function readKeyFile(io: Io, file: string | undefined): Promise<KeyObject | undefined> {
  if (file === undefined) return;
  // Sigstore's tools take a signer's URI with --key.
  if (/^(pkcs11|hashivault|awskms):/.test(file))
    throw new TreeringError('invalid_argument', "--key takes a file; give a signer's URI with --signer");
  const { readPrivateKey } = await import('../log/keys/signer.js');
  const input = io.input(file);
  return readPrivateKey(await bytesOf(input), input.name);
}

export interface SignerFlags {
  signer?: string;
  noteSigner?: string;
}

export const SIGNER_URIS = 'pkcs11:…, hashivault://KEY or awskms:///ARN';

/** Adds the flags that keep a log's private keys out of its data folder. */
export function addSignerFlags(command: Command): Command {
  return command
    .addOption(new Option('--signer <uri>', `the P-256 key for heads, at ${SIGNER_URIS}`).conflicts('key'))
    .option('--note-signer <uri>', 'the Ed25519 key for checkpoints, at such a URI');
}

/** Warns if a command is about to reach a remote database without verified TLS. `serve` does so in its own log. */
export async function warnOfPlainDatabases(io: Io, command: Command): Promise<void> {
  const { database, to } = command.name() === 'serve' ? {} : command.opts<{ database?: string; to?: string }>();
  for (const url of [database, to].filter((each) => /^postgres(ql)?:\/\//.test(each ?? ''))) {
    const warning = (await import('../store/postgres/tls.js')).tlsWarning(url as string);
    if (warning) io.note(`Warning: ${warning}.`);
  }
}
