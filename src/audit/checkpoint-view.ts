// A log's second view of itself: the C2SP checkpoint, which is what witnesses cosign and mirrors copy.
import { ForkError, type SignedTree, signedTree } from '../client/compare.js';
import { isFalse } from '../client/refusal.js';
import { servedNoteKeys } from '../client/served-note-keys.js';
import { readFileFrom } from '../client/tile-files.js';
import { fetchCheckpoint, fetchNote, missingQuorum } from '../client/tiled-log.js';
import type { Timeline } from '../client/timeline.js';
import type { Transport } from '../client/transport.js';
import { isTransient, quote, TreeringError, VerificationError } from '../errors.js';
import { readNote, signaturesBy } from '../formats/c2sp/note.js';
import { type Policy, readPolicy, type TrustedCheckpoint } from '../formats/c2sp/policy.js';
import { isCheckpointOf } from '../verify/evidence.js';
import type { Delays } from './delays.js';
import { type Finding, invalid } from './finding.js';

/** A log asks its witnesses once a second. */
const WITNESS_ROUND_MS = 1000;
const CONSISTENT: Finding = { event: 'ok', detail: 'the checkpoint is consistent with the heads' };

/** Checks a Treering log's checkpoints under the user's policy, or else under the key that the log first showed. */
export class CheckpointView {
  /** The verifier keys that were pinned, one a line. */
  pinned: string | undefined;
  /** The text of the checkpoint that was fetched last. */
  last: string | undefined;
  readonly #transport: Transport;
  readonly #delays: Delays;
  readonly #policy: Policy | undefined;
  readonly #maxAge: number;
  #witnessedSize = -1n;

  constructor(transport: Transport, delays: Delays, options: { policy?: Policy; maxAge?: number }, pinned?: string) {
    this.#transport = transport;
    this.#delays = delays;
    this.#policy = options.policy;
    this.#maxAge = options.maxAge ?? 0;
    this.pinned = pinned;
  }

  /**
   * Fetches the checkpoint and gives it to `add`. If the policy has a quorum, the witnesses must also have cosigned a
   * tree as large as any in the timeline, or the log could show them one ending and the user another.
   */
  async look(
    timeline: Timeline,
    headOrigin: string | undefined,
    add: (tree: SignedTree) => Promise<void>,
  ): Promise<Finding> {
    const wanted = timeline.largest?.treeSize ?? 0n;
    let missing: string | undefined;
    try {
      const finding = await this.#transport.poll(async (): Promise<Finding | undefined> => {
        const checkpoint = await this.#fetch(timeline.origin);
        this.#delays.end('checkpoint');
        if (!checkpoint) return { ...CONSISTENT, warnings: ['the log serves no checkpoint, so only /v1 was checked'] };
        if (!isCheckpointOf(checkpoint.origin, headOrigin))
          throw new VerificationError(
            'origin',
            `it is of ${quote(checkpoint.origin)}, and the head of ${quote(headOrigin)}`,
          );
        this.last = checkpoint.note;
        await add(signedTree(checkpoint.note));
        if (!this.#policy || this.#policy.hasQuorum(new Set())) return CONSISTENT;
        missing = missingQuorum(checkpoint.note, this.#policy);
        if (!missing && checkpoint.treeSize > this.#witnessedSize) this.#witnessedSize = checkpoint.treeSize;
        if (this.#witnessedSize >= wanted)
          return { ...CONSISTENT, warnings: this.#ageWarnings(checkpoint, this.#policy) };
      }, WITNESS_ROUND_MS);
      if (finding) this.#delays.end('quorum');
      return finding ?? this.#unwitnessed(wanted, missing ?? `they have cosigned only size ${this.#witnessedSize}`);
    } catch (error) {
      if (!(error instanceof TreeringError) || error instanceof ForkError) throw error;
      if (isFalse(error)) return invalid('the checkpoint', error);
      return this.#delays.finding(
        this.#delays.since('checkpoint'),
        `the log gives no valid checkpoint: ${error.message}`,
      );
    }
  }

  #unwitnessed(wanted: bigint, reason: string): Finding {
    const since = this.#delays.since('quorum', this.#witnessedSize, wanted);
    return { ...this.#delays.finding(since, `size ${wanted} lacks the witnesses' quorum: ${reason}`), step: 'quorum' };
  }

  /** Gives nothing for a log that has never served a checkpoint, unless the user has named its key. */
  async #fetch(origin: string | undefined): Promise<TrustedCheckpoint | undefined> {
    const read = readFileFrom(this.#transport);
    const known = this.#policy ?? (this.pinned === undefined ? undefined : readPolicy(this.pinned));
    if (known) return fetchCheckpoint(read, known, origin);
    // The key comes first, so that no checkpoint is seen and then dropped for want of it.
    const served = await ifServed(servedNoteKeys(this.#transport).then((keys) => ({ keys, policy: readPolicy(keys) })));
    if (!served) {
      if (!(await ifServed(fetchNote(read).then(readNote)))) return;
      throw new TreeringError('pending', 'the log does not show its key at /v1/info; give --vkey or --policy');
    }
    const checkpoint = await ifServed(fetchCheckpoint(read, served.policy, origin));
    if (checkpoint) this.pinned = served.keys;
    return checkpoint;
  }

  #ageWarnings({ note }: TrustedCheckpoint, { witnesses, hasQuorum }: Policy): string[] {
    const cosignatures = signaturesBy(
      witnesses.map(({ key }) => key),
      readNote(note),
    );
    const oldest = Date.now() / 1000 - this.#maxAge;
    // A cosignature begins with its time, in eight bytes.
    const timeOf = (bytes: Uint8Array): bigint => new DataView(bytes.buffer, bytes.byteOffset).getBigUint64(0);
    const recent = [...cosignatures].filter(([, { bytes }]) => timeOf(bytes) >= oldest);
    if (this.#maxAge === 0 || hasQuorum(new Set(recent.map(([key]) => key)))) return [];
    return [`the cosignatures are over ${this.#maxAge} s old, so the witnesses may since have seen a larger tree`];
  }
}

/** Gives nothing if the server refuses the request or answers with something else, such as a proxy's page. */
function ifServed<T>(fetching: Promise<T>): Promise<T | undefined> {
  return fetching.catch((error) => {
    if (!(error instanceof TreeringError) || isTransient(error) || isFalse(error)) throw error;
    return undefined;
  });
}
