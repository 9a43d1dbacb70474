// Puts digests under one Merkle tree, and submits its root to OpenTimestamps calendars.
import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { sleep } from '../client/transport.js';
import { messageOf, TreeringError } from '../errors.js';
import type { OtsFile } from '../formats/opentimestamps/codec.js';
import { extend, joinInTree, type ProofNode } from '../formats/opentimestamps/tree.js';
import { askCalendar, type CalendarOptions, mergeAnswer } from './calendars.js';

/** A calendar answers in about a second. The reference client waits for five. */
const PATIENCE_MS = 5000;

export interface SubmitOptions extends CalendarOptions {
  calendars: string[];
  /** How many of the calendars must answer. */
  needed: number;
  /** Once enough calendars have answered, the others get until this long after the start. */
  patienceMs?: number;
}

/** Returns a pending proof for each of one or more SHA-256 digests, after one request to each calendar. */
export async function stamp(digests: Uint8Array[], options: SubmitOptions): Promise<OtsFile[]> {
  const proofs = digests.map((digest): OtsFile => ({ hash: 'sha256', digest, timestamp: { edges: [] } }));
  // Each digest gets its own nonce, so that neither a calendar nor the holder of a neighbour's proof learns it.
  const leaves = proofs.map(({ digest, timestamp }) =>
    extend(extend({ node: timestamp, message: digest }, 'append', randomBytes(16)), 'sha256'),
  );
  // No path is longer than the first leaf's, so an answer that fits that proof fits them all.
  await submit(proofs[0], joinInTree(leaves), options);
  return proofs;
}

async function submit(proof: OtsFile, { node, message }: ProofNode, options: SubmitOptions): Promise<void> {
  const { calendars, needed, timeoutMs, patienceMs = PATIENCE_MS, warn } = options;
  const [deadline, done] = [performance.now() + patienceMs, new AbortController()];
  const { signal } = done;
  setMaxListeners(0, signal);
  let answered = 0;
  await Promise.all(
    calendars.map(async (url) => {
      try {
        mergeAnswer(proof, node, message, await askCalendar(url, 'digest', { body: message, timeoutMs, signal }));
        if (++answered === needed) void sleep(deadline - performance.now(), signal).then(() => done.abort());
      } catch (error) {
        warn(url, signal.aborted ? 'it has not answered yet, and enough others have' : messageOf(error));
      }
    }),
  );
  done.abort();
  if (answered < needed)
    throw new TreeringError('unreachable', `${answered} of ${calendars.length} calendars answered, and ${needed} must`);
}
