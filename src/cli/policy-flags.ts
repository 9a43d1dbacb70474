import { type Command, Option } from 'commander';
import { naming } from '../errors.js';
import { readPolicy } from '../formats/c2sp/policy.js';
import { textOf } from '../io/input.js';
import type { Io } from './io.js';
import { repeatable } from './options.js';

export interface PolicyFlags {
  policy?: string;
  vkey?: string[];
  origin?: string;
}

/** Adds --policy and --vkey, the two ways to say whose signatures a C2SP checkpoint needs. */
export function addPolicyFlags(command: Command): Command {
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

/** Returns the text of the policy that the flags give, after checking that it parses. */
export async function readPolicyText(io: Io, { policy, vkey, origin }: PolicyFlags): Promise<string | undefined> {
  const input = policy === undefined ? undefined : io.input(policy);
  const text = input ? await textOf(input) : vkey?.join('\n');
  if (text !== undefined) naming(input?.name ?? '--vkey', () => readPolicy(text, origin));
  return text;
}

/** Tells a user who gave no --policy or --vkey that a checkpoint rests on the log's own word. */
export function noteIfNoPolicy(io: Io, { policy, vkey }: PolicyFlags): void {
  if ((policy ?? vkey) === undefined)
    io.note('Checked against the key that the log itself shows; give --policy or --vkey to use your own copy.');
}
