// The everyday commands talk to the log that `treering serve` runs on this machine, unless they are given another.
import type { Command } from 'commander';
import { TreeringError } from '../errors.js';
import { addConnectionFlags } from './connection-flags.js';
import type { Io } from './io.js';

export const DEFAULT_PORT = 8027;

/** Adds the flags of a command that talks to a log, with a default for --url. */
export function addConnectionFlagsWithDefault(command: Command, io: Io): Command {
  return addConnectionFlags(command, { needsUrl: false })
    .addHelpText('after', `\nWithout --url or TREERING_URL, the log is at http://127.0.0.1:${DEFAULT_PORT}.`)
    .hook('preAction', () => {
      if (command.getOptionValue('url') !== undefined) return;
      const url = localUrl(io.env);
      command.setOptionValue('url', url);
      io.note(`Using the log at ${url}; --url or TREERING_URL names another.`);
    });
}

/** Where `serve` would listen in this environment. A token goes there, so any sign of another log is an error. */
export function localUrl(env: Io['env']): string {
  const refusal = (reason: string): TreeringError =>
    new TreeringError('invalid_argument', `give the log's --url: there is no default, since ${reason}`);
  if (env.TREERING_URL !== undefined) throw refusal('TREERING_URL is set but empty');
  if (env.TREERING_HOST && !['127.0.0.1', '0.0.0.0', '::'].includes(env.TREERING_HOST))
    throw refusal('TREERING_HOST names another address than 127.0.0.1');
  const port = env.TREERING_PORT || String(DEFAULT_PORT);
  if (!/^[1-9]\d*$/.test(port) || Number(port) > 65_535) throw refusal('TREERING_PORT is not the number of a port');
  return `http://127.0.0.1:${port}`;
}
