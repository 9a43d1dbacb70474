import { Option } from 'commander';
import { type Policy, readPolicy } from '../formats/c2sp/policy.js';
import type { Io } from './io.js';
import { numberFrom } from './options.js';
import { type PolicyFlags, readPolicyText } from './policy-flags.js';

export function graceOption(
  description = 'how long a proof may be missing, or the log may lag, before that is an alarm; counted over all runs',
): Option {
  return new Option('--grace <seconds>', description).argParser(numberFrom(0, 1e10)).default(300);
}

/** The policy for a Treering log's checkpoints. `--origin` is that of its heads, which differs for a named log. */
export async function readCheckpointPolicy(io: Io, { policy, vkey }: PolicyFlags): Promise<Policy | undefined> {
  const text = await readPolicyText(io, { policy, vkey });
  return text === undefined ? undefined : readPolicy(text);
}

/** Ends the sentence of a result with what could not be checked. */
export function withWarnings(result: string, warnings: string[] = []): string {
  return warnings.length === 0 ? result : `${result} (warning: ${warnings.join('; ')})`;
}
