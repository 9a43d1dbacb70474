// Follows a Treering log: fetches its head and its checkpoint, gives both to one Timeline, and names the result.
// The monitor, the audit, `prove --from` and the explorer use it. It needs only `fetch`.
import type { ClientOptions } from '../client/client.js';
import { ForkError, type SignedTree, signedTree } from '../client/compare.js';
import { PinnedKeys, SuccessorsError } from '../client/pinned-keys.js';
import { fetchPrefix } from '../client/prover.js';
import { isFalse } from '../client/refusal.js';
import { strayHeadIn } from '../client/stray-head.js';
import { readFileFrom } from '../client/tile-files.js';
import { TileTree } from '../client/tile-tree.js';
import { type Prover, Timeline, type TimelineState } from '../client/timeline.js';
import { Transport } from '../client/transport.js';
import { isTransient, quote, TreeringError, VerificationError } from '../errors.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { decodeHead } from '../formats/hcs27/head.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import { RetiredKeyError, RevokedKeyError } from '../formats/hcs27/retirement.js';
import { sameHash } from '../formats/merkle/hash.js';
import { endorsedKeysIn, withEndorsedKeys } from '../verify/evidence.js';
import type { CheckSigner } from '../verify/notice.js';
import { ROLLBACK_EVIDENCE, type RollbackEvidence } from '../verify/rollback.js';
import type { SuccessorsEvidence } from '../verify/successors.js';
import { CheckpointView } from './checkpoint-view.js';
import { type DelayState, Delays, secondsSince } from './delays.js';
import { type Finding, invalid, isAlarm, worstOf } from './finding.js';

const MAX_UNCHECKED = 1000;
const MAX_CLOCK_SKEW_SECONDS = 60;

export interface FollowerOptions extends ClientOptions {
  /** The log's C2SP key, and the witnesses that must cosign. */
  policy?: Policy;
  /** Seconds for which a log may owe something before that is an alarm. */
  grace: number;
  /** Seconds after which a head is stale. With 0 or nothing, none is. */
  maxAge?: number;
}

/** All that a follower knows, as JSON. It names the log by keys and heads, so the log may move to another URL. */
export interface FollowerState extends TimelineState {
  keys?: Jwks;
  /** Every endorsed key that was followed, also in runs with other `keys`, with its retirement. Evidence needs them. */
  endorsed?: Jwks;
  successors?: SuccessorsEvidence;
  /** The pinned keys of checkpoints, one a line. */
  noteKeys?: string;
  /** Heads whose signature is still to be checked: the log has not given the key, or they came inside a proof. */
  unchecked: { head: Head; since: number }[];
  delays: DelayState;
}

export class Follower {
  readonly transport: Transport;
  readonly keys: PinnedKeys;
  readonly delays: Delays;
  readonly #options: FollowerOptions;
  readonly #timeline: Timeline;
  readonly #checkpoints: CheckpointView;
  readonly #save: (state: FollowerState) => void;
  #state: FollowerState;
  #hasLooked = false;
  /** Why the last attempt to prove a tree or to check a head failed. */
  #reason = 'the log has not proved a head that it showed earlier';

  constructor(
    options: FollowerOptions,
    known: Partial<FollowerState> = {},
    save: (state: FollowerState) => void = () => {},
  ) {
    const { heads = [], checkpoints = [], unproven = [], unchecked = [], delays = {}, keys, noteKeys, fork } = known;
    const endorsed = endorsedKeysIn(known.endorsed, keys);
    this.#state = { heads, checkpoints, unproven, unchecked, delays, keys, endorsed, noteKeys, fork };
    this.#state.successors = known.successors;
    this.#options = options;
    this.#save = save;
    this.transport = new Transport({
      ...options,
      inspect: (path, answer) => this.#keep(strayHeadIn(path, answer, this.#timeline)),
    });
    this.keys = new PinnedKeys(this.transport, options.keys ?? keys, options.origin, options.keys && endorsed);
    this.delays = new Delays(options.grace, delays);
    this.#checkpoints = new CheckpointView(this.transport, this.delays, options, noteKeys);
    this.#timeline = new Timeline(proverOf(this.transport), known, (state) => this.save(state));
    if (this.head) this.keys.expectLogOf(decodeHead(this.head.rootSignature));
  }

  /** The largest proved head. */
  get head(): Head | undefined {
    return this.#state.heads.at(-1);
  }

  /** The largest proved tree, which is the checkpoint's if that is ahead of the head. */
  get tree(): SignedTree | undefined {
    return this.#timeline.largest;
  }

  /** The endorsed keys that evidence must carry. */
  get endorsed(): Jwks | undefined {
    return this.#state.endorsed;
  }

  /** The text of the checkpoint that the log showed last. */
  get lastCheckpoint(): string | undefined {
    return this.#checkpoints.last;
  }

  /** Whether every head and checkpoint seen so far is proved. */
  get isSettled(): boolean {
    return this.#owed() === undefined;
  }

  /** Looks at both views of the log, after waiting up to `wait` seconds for it to grow. */
  async look(wait = 0): Promise<Finding> {
    const head = await this.#finding(() => this.#lookAtHead(wait));
    const checkpoint = head.head ? await this.#finding(() => this.#lookAtCheckpoint()) : undefined;
    return this.conclude(worstOf(head, checkpoint));
  }

  /** Like `look`, at the latest head alone. */
  async lookAtHead(wait = 0): Promise<Finding> {
    return this.conclude(await this.#finding(() => this.#lookAtHead(wait)));
  }

  /** Like `look`, at the checkpoint alone. */
  async lookAtCheckpoint(): Promise<Finding> {
    return this.conclude(await this.#finding(() => this.#lookAtCheckpoint()));
  }

  /** Like `look`, at a head that came with a proof or in a list, and need not be the latest. */
  async lookAt(head: Head): Promise<Finding> {
    return this.conclude(await this.#finding(async () => (await this.#take(head)) ?? okay(head)));
  }

  /** Checks the head of an answer. It is one more that the log has shown, and `conclude` reports what is wrong with it. */
  readonly checkSigner: CheckSigner = async (head) => {
    if (head.signature !== undefined && (await this.lookAt(headOf(head))).event !== 'ok')
      throw new TreeringError('pending', "the answer's head is not proved");
    return this.keys.signerOf(head);
  };

  /** Checks the heads that are waiting, and returns `finding` unless they, or an unproven tree, give a worse one. */
  async conclude(finding: Finding): Promise<Finding> {
    const waiting = await this.#finding(async () => {
      for (const { head } of this.#state.unchecked) {
        const trouble = await this.#take(head, { skipsRevoked: true });
        if (trouble) return trouble;
      }
      return { event: 'ok', detail: '' };
    });
    return worstOf(finding, waiting, this.#owed());
  }

  save(changes: Partial<FollowerState> = {}): void {
    const state = { ...this.#state, ...changes, noteKeys: this.#checkpoints.pinned, delays: this.delays.state };
    this.#state = { ...state, fork: state.fork && withEndorsedKeys(state.fork, state.endorsed) };
    this.#save(this.#state);
  }

  async #finding(look: () => Promise<Finding>): Promise<Finding> {
    try {
      // A log that has forked may well go back to showing the trusted history, so a fork is never forgotten.
      if (this.#state.fork) throw new ForkError(this.#state.fork);
      if (this.#state.successors) throw new SuccessorsError(this.#state.successors);
      return await look();
    } catch (error) {
      if (error instanceof SuccessorsError) {
        this.#state = { ...this.#state, successors: error.evidence };
        return { event: 'two-successors', detail: error.message, evidence: error.evidence };
      }
      if (!(error instanceof ForkError)) throw error;
      return { event: 'fork', detail: error.message, evidence: this.#state.fork };
    } finally {
      this.save();
    }
  }

  async #lookAtHead(wait: number): Promise<Finding> {
    const isFirst = !this.#hasLooked;
    this.#hasLooked = true;
    let head: Head;
    try {
      // The query decides only when the answer comes. A monitor must see the same path that the log's users see.
      const query = wait > 0 && this.head ? `?after=${this.head.treeSize}&wait=${wait}` : '';
      await this.keys.jwks();
      head = headOf(readHead(await this.transport.json(`v1/head${query}`, { wait })));
      if (head.rootSignature !== undefined) decodeHead(head.rootSignature);
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      return isFalse(error) ? invalid('the head', error) : this.#unreachable(error, isFirst);
    }
    this.delays.end('head');
    if (head.rootSignature !== undefined) await this.keys.refresh(decodeHead(head.rootSignature).raid);
    const refused = await this.#take(head);
    if (refused) return refused;
    this.delays.end('unrevoked head');
    const finding = this.#behind(head) ?? this.#fresh(head);
    const { origin } = this.#options;
    if (origin === undefined || decodeHead(head.rootSignature).origin !== undefined) return finding;
    return { ...finding, warnings: [`the head names no origin, so ${quote(origin)} was not checked`] };
  }

  async #unreachable(error: TreeringError, isFirst: boolean): Promise<Finding> {
    // A wrong URL or token would otherwise pass for an outage. But a log must not silence its monitor by refusing it.
    const isRefusal = isFirst && !isTransient(error) && error.code !== 'verification_failed';
    if (isRefusal && !this.head) throw error;
    await this.#hold(this.#timeline.settle());
    const seconds = secondsSince(this.delays.since('head'));
    const isDue = seconds >= this.delays.grace || isAlarm(this.#owed()?.event ?? 'ok');
    const code = error.code === 'unauthorized' ? error.code : undefined;
    if (isRefusal && code && !isDue) throw error;
    return { event: 'unreachable', detail: error.message, code, seconds };
  }

  /**
   * Checks a head's signature and adds it to the timeline. Gives a finding only if it cannot be added. `skipsRevoked` is
   * for a head that nothing rests on, such as one in a proof that a cache has kept since before the revocation.
   */
  async #take(head: Head, { skipsRevoked = false } = {}): Promise<Finding | undefined> {
    const others = (): FollowerState['unchecked'] =>
      this.#state.unchecked.filter((kept) => kept.head.rootSignature !== head.rootSignature);
    try {
      await this.keys.check(readHead(head));
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      if (error instanceof VerificationError) {
        // What has just been learned of the keys may be the reason for the refusal, and must outlast this run.
        const keys = error instanceof RetiredKeyError ? await this.#keysToKeep() : {};
        this.save({ unchecked: others(), ...keys });
        return skipsRevoked && error instanceof RevokedKeyError ? undefined : this.#refusal(head, error);
      }
      this.#keep(head);
      this.#reason = `the head of size ${head.treeSize} cannot be checked: ${error.message}`;
      return this.#owed();
    }
    const keys = await this.#keysToKeep();
    this.#state = { ...this.#state, unchecked: others(), ...keys };
    await this.#add(signedTree(head));
  }

  async #keysToKeep(): Promise<Pick<FollowerState, 'keys' | 'endorsed'>> {
    const keys = await this.keys.jwks();
    return { keys, endorsed: endorsedKeysIn(this.#state.endorsed, keys) };
  }

  #refusal(head: Head, error: VerificationError): Finding {
    if (error instanceof SuccessorsError) throw error;
    // A cache or a replica may still show what an honest log signed before the revocation.
    if (error instanceof RevokedKeyError) {
      const detail = `the head of size ${head.treeSize} cannot be believed: ${error.reason}`;
      return this.delays.finding(this.delays.since('unrevoked head'), detail);
    }
    return { ...invalid('the head', error), ...(error instanceof RetiredKeyError && { refusedHead: head }) };
  }

  #keep(head: Head | undefined): void {
    if (!head) return;
    const { unchecked } = this.#state;
    const isKept = unchecked.some((kept) => kept.head.rootSignature === head.rootSignature);
    if (!isKept && unchecked.length < MAX_UNCHECKED)
      this.save({ unchecked: [...unchecked, { head, since: Date.now() }] });
  }

  #add(tree: SignedTree): Promise<void> {
    return this.#hold(this.#timeline.add(tree));
  }

  /** Waits for the timeline. A tree that stays unproven is no error here, since `#owed` reports it. */
  async #hold(adding: Promise<void>): Promise<void> {
    try {
      await adding;
    } catch (error) {
      if (!(error instanceof TreeringError) || error instanceof ForkError) throw error;
      this.#reason = error.message;
    }
  }

  #owed(): Finding | undefined {
    const times = [...this.#state.unproven, ...this.#state.unchecked].map(({ since }) => since);
    return times.length > 0 ? this.delays.finding(Math.min(...times), this.#reason) : undefined;
  }

  #fresh(head: Head): Finding {
    const { maxAge = 0 } = this.#options;
    const age = Math.floor(Date.now() / 1000 - timeOf(head));
    // A head from the future counts too, or it would never turn stale.
    if (maxAge === 0 || Math.abs(age) <= maxAge) return okay(head);
    const when = age > 0 ? `${age} s ago` : `${-age} s in the future`;
    const detail = `the latest head was signed ${when}, and ${maxAge} s are allowed`;
    return { event: 'stale', detail, head };
  }

  /** Judges a latest head that is smaller than a tree seen before. */
  #behind(head: Head): Finding | undefined {
    const size = BigInt(head.treeSize);
    const { heads, unproven, endorsed } = this.#state;
    const larger = [...heads, ...unproven.map(({ signed }) => signed)]
      .filter((signed) => typeof signed !== 'string')
      .filter(({ treeSize }) => BigInt(treeSize) > size);
    // A cache can only repeat an old head. It cannot date one later.
    // But an old head may be dated in the future, if the log's clock was wrong and has since been reset.
    const isMisdated = timeOf(head) > Date.now() / 1000 + MAX_CLOCK_SKEW_SECONDS;
    const earlier = isMisdated ? undefined : larger.findLast((other) => timeOf(other) < timeOf(head));
    if (earlier) {
      const detail = `the log shows size ${size} after size ${earlier.treeSize}, and signed it later`;
      const evidence = withEndorsedKeys<RollbackEvidence>(
        { type: ROLLBACK_EVIDENCE, smaller: head, larger: earlier },
        endorsed,
      );
      return { event: 'rollback', detail, head, evidence };
    }
    const known = this.tree?.treeSize ?? 0n;
    if (size >= known) {
      this.delays.end('newer head');
      return;
    }
    const seconds = secondsSince(this.delays.since('newer head', size, known));
    const detail = `the log shows size ${size} after size ${known}`;
    if (seconds >= this.delays.grace)
      return { event: 'rollback', detail: `${detail}, and has for ${seconds} s`, head, seconds };
    // The head and the checkpoint of a busy log are cached apart, so a head that only trails the checkpoint is usual.
    if (size >= BigInt(this.head?.treeSize ?? 0)) return;
    const proven = unproven.length === 0 ? 'the two are consistent' : 'it cannot yet prove them consistent';
    return { event: 'lagging', detail: `${detail}; ${proven}`, head, seconds };
  }

  #lookAtCheckpoint(): Promise<Finding> {
    const origin = this.head && decodeHead(this.head.rootSignature).origin;
    return this.#checkpoints.look(this.#timeline, origin, (tree) => this.#add(tree));
  }
}

/** The log's users depend on the proofs of /v1, so only those can clear a tree. A checkpoint's tiles can only convict. */
function proverOf(transport: Transport): Prover {
  return async (smaller, larger) => {
    try {
      return await fetchPrefix(transport, smaller, larger);
    } catch (error) {
      if (!(error instanceof TreeringError) || typeof larger.signed !== 'string') throw error;
      const prefix = await TileTree.open(larger, readFileFrom(transport))
        .then((tree) => tree.prefix(Number(smaller.treeSize)))
        .catch((failure) => (failure instanceof TreeringError ? undefined : Promise.reject(failure)));
      if (prefix && !sameHash(prefix.oldRoot, smaller.root)) return prefix;
      throw error;
    }
  };
}

function okay(head: Head): Finding {
  return { event: 'ok', detail: `size ${head.treeSize}, root ${head.rootHash}`, head };
}

function timeOf(head: Head): number {
  return decodeHead(head.rootSignature).timestamp;
}
