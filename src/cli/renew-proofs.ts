import { renewProof } from '../client/renew.js';
import { about, naming, TreeringError } from '../errors.js';
import { proofsListedIn } from '../verify/lists.js';
import { type ConnectionFlags, connect, noteWhatWasTrusted, type SignedAnswer } from './connection-flags.js';
import type { Io } from './io.js';
import { proofsOf } from './proof-file.js';

/** `treering prove --renew FILE`. It prints one line for each proof in the file, in the same order. */
export async function renewProofs(io: Io, file: string, flags: ConnectionFlags): Promise<void> {
  const input = io.input(file);
  const client = await connect(io, flags);
  let position = 0;
  let last: SignedAnswer | undefined;
  for await (const values of proofsOf(input)) {
    for (const old of values.flatMap((value) => naming(input.name, () => proofsListedIn(value)) ?? [value])) {
      const subject = `${input.name}, proof ${++position}`;
      const { renewed, proof } = await renewProof(client, old).catch((error) => Promise.reject(about(subject, error)));
      await io.printJson(renewed);
      last = proof;
    }
  }
  if (!last) throw new TreeringError('invalid_argument', `${input.name} holds no proof`);
  noteWhatWasTrusted(io, flags, last);
}
