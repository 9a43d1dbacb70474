// Checks the roots that a payer has published against the log's own proofs.
import type { Client } from '../client/client.js';
import { isFalse } from '../client/refusal.js';
import { sleep } from '../client/transport.js';
import { TreeringError, VerificationError } from '../errors.js';
import { toBase64 } from '../formats/hcs27/encoding.js';
import type { LedgerCheckpoint } from '../formats/hcs27/ledger.js';
import type { CheckedMessage } from './topic.js';

const RETRY_MS = 2000;

/** A root that the payer has published, with which the log must agree. Heartbeats make one claim in many messages. */
interface Claim {
  sequenceNumbers: number[];
  checkpoint: Omit<LedgerCheckpoint, 'stream'>;
}

type FailedClaim = Claim & { reason: string };

export interface Alarm {
  kind: 'contradiction' | 'withheld' | 'stale';
  sequenceNumber?: number;
  reason: string;
}

function claimsIn(messages: CheckedMessage[]): Claim[] {
  const claims = new Map<string, Claim>();
  for (const { sequenceNumber, checkpoint: accepted, claim: rejected } of messages) {
    const checkpoint: Claim['checkpoint'] | undefined = accepted ?? rejected;
    if (!checkpoint) continue;
    const key = [checkpoint, checkpoint.prev].map((tree) => tree && `${tree.treeSize} ${toBase64(tree.root)}`).join();
    const claim = claims.get(key) ?? { sequenceNumbers: [], checkpoint };
    claim.sequenceNumbers.push(sequenceNumber);
    claims.set(key, claim);
  }
  return [...claims.values()];
}

/** A proof that fails to come may be a proxy's fault or a replica's lag, so it is asked for again for `grace` seconds. */
export async function checkPublishedRoots(
  client: Client,
  messages: CheckedMessage[],
  { grace = 0, onWait }: { grace?: number; onWait?(reason: string): void },
): Promise<Alarm[]> {
  const alarms = (kind: 'contradiction' | 'withheld', failed: FailedClaim[]): Alarm[] =>
    failed.flatMap(({ sequenceNumbers, reason }) =>
      sequenceNumbers.map((sequenceNumber) => ({ kind, sequenceNumber, reason })),
    );
  const contradictions: FailedClaim[] = [];
  let deadline: number | undefined;
  for (let open = claimsIn(messages); ; await sleep(RETRY_MS)) {
    const owed: FailedClaim[] = [];
    for (const claim of open) {
      try {
        await checkAgainstLog(client, claim.checkpoint);
      } catch (error) {
        if (!(error instanceof TreeringError)) throw error;
        (isFalse(error) ? contradictions : owed).push({ ...claim, reason: error.message });
        // A log that is down is not withholding a proof. Unless it has been shown false, the audit ends without a verdict.
        if (contradictions.length === 0) await client.transport.request('v1/head');
      }
    }
    if (owed.length === 0 || contradictions.length > 0) return alarms('contradiction', contradictions);
    if (deadline === undefined && grace > 0) onWait?.(owed[0].reason);
    deadline ??= performance.now() + grace * 1000;
    if (performance.now() >= deadline) return alarms('withheld', owed);
    open = owed;
  }
}

export async function checkAgainstLog(client: Client, { treeSize, root, prev }: Claim['checkpoint']): Promise<void> {
  // The client ties this proof to a head that the log has signed.
  const proof = await client.consistencyProof(prev?.treeSize ?? 0, treeSize);
  const differs = (size: bigint): VerificationError =>
    new VerificationError('root', `the log has another root at size ${size} than the ledger`);
  if (proof.newRootHash !== toBase64(root)) throw differs(treeSize);
  if (prev && proof.oldRootHash !== toBase64(prev.root)) throw differs(prev.treeSize);
}
