import { type Command, Option } from 'commander';
import { Transport } from '../client/transport.js';
import { naming, TreeringError } from '../errors.js';
import { readPolicy } from '../formats/c2sp/policy.js';
import { Fields } from '../formats/hcs27/fields.js';
import { textOf } from '../io/input.js';
import type { Io } from './io.js';
import { type ConnectionFlags, clientOptions } from './options.js';

export interface PolicyFlags {
  policy?: string;
  vkey?: string[];
  origin?: string;
}

export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** The two ways to say whom to trust for C2SP checkpoints. */
export function withPolicy(command: Command): Command {
  return command
    .option(
      '--policy <file>',
      "a C2SP tlog-policy with the log's key and the witness quorum, or a file of verifier keys",
    )
    .addOption(
      new Option('--vkey <key>', "the log's C2SP verifier key; may be repeated")
        .argParser(repeatable)
        .conflicts('policy'),
    );
}

/** The policy's text, checked. */
export async function policyText(io: Io, { policy, vkey, origin }: PolicyFlags): Promise<string | undefined> {
  const input = policy === undefined ? undefined : io.input(policy);
  const text = input ? await textOf(input) : vkey?.join('\n');
  if (text !== undefined) naming(input?.name ?? '--vkey', () => readPolicy(text, origin));
  return text;
}

/** The verifier keys that a Treering log itself shows, for a user who brought none. */
export async function servedNoteKeys(io: Io, flags: ConnectionFlags): Promise<string> {
  const info = await new Transport(await clientOptions(io, flags)).json('v1/info').catch((error) => {
    if (error instanceof TreeringError && error.code === 'unreachable') throw error;
    throw new TreeringError(
      'invalid_argument',
      `this log does not show its key (${error.message}); give --vkey or --policy`,
    );
  });
  const keys = new Fields(info, 'the answer').list('noteKeys', 100);
  return keys.filter((key) => typeof key === 'string').join('\n');
}
