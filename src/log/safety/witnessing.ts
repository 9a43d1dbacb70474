// The log's side of C2SP tlog-witness. It all happens beside the write path, so no writer waits for a witness.
import { messageOf, quote } from '../../errors.js';
import type { NoteKey } from '../../formats/c2sp/keys.js';
import { SIZE_TYPE, writeAddCheckpoint } from '../../formats/c2sp/messages.js';
import { readNote, readSignatures, signaturesBy } from '../../formats/c2sp/note.js';
import { fromDecimal, toHex } from '../../formats/hcs27/encoding.js';
import { encodeUtf8 } from '../../formats/json/text.js';
import { sha256 } from '../../formats/merkle/hash.js';
import { type Clock, repeat, within } from '../../io/clock.js';
import type { Logger } from '../../logger.js';
import type { Store } from '../../store/store.js';
import type { History } from '../history.js';
import { type Checkpoints, type OwnCheckpoint, readOwnCheckpoint, type SignedTree } from '../keys/checkpoints.js';
import type { Keyring } from '../keys/keyring.js';
import { conflictWith, readSnapshot } from '../tree/snapshot.js';
import { type Tree, tileSourceOf } from '../tree/tree.js';
import { type Halt, Rollback } from './halt.js';

const ROUND_MS = 1000;
/** An idle log asks again this often, so that its cosignatures carry a recent time. */
const REFRESH_MS = 60_000;
const MAX_BACKOFF_MS = 60_000;
/** A start waits this long for the witnesses, so that one which is down cannot keep the log from running. */
const HEARING_MS = 5000;

/** The way to reach one witness. */
export interface WitnessLink {
  key: NoteKey;
  /** Sends a POST if there is a body, and else a GET. It rejects unless the status is 2xx, 409 or 422. */
  request(
    path: string,
    body: string | undefined,
    signal: AbortSignal,
  ): Promise<{ status: number; type: string; text: string }>;
}

export interface Witnesses {
  links: WitnessLink[];
  hasQuorum(cosigners: ReadonlySet<NoteKey>): boolean;
}

export interface WitnessStatus {
  /** The size of the last checkpoint that got its quorum. */
  cosignedSize: number;
  /** How many witnesses failed their last request. */
  failing: number;
  /** How many witnesses claim to have seen a tree that the log does not extend. */
  alarmed: number;
}

interface Peer extends WitnessLink {
  /** The size of the last checkpoint that the witness cosigned, as far as the log knows. */
  size: number;
  isBusy: boolean;
  failures: number;
  notBefore: number;
  isAlarmed: boolean;
}

interface Parts {
  store: Store;
  clock: Clock;
  keyring: Keyring;
  history: History;
  checkpoints: Checkpoints;
  halt: Halt;
  logger: Logger;
}

/** Asks witnesses to cosign, and publishes each checkpoint that gets its quorum. */
export class Witnessing {
  readonly #parts: Parts;
  readonly #witnesses: Witnesses;
  readonly #peers: Peer[];
  readonly #stop = new AbortController();
  #stopRounds: (() => void) | undefined;
  #cosigned = { size: -1, at: 0 };

  constructor(witnesses: Witnesses, parts: Parts) {
    this.#parts = parts;
    this.#witnesses = witnesses;
    this.#peers = witnesses.links.map((link) => ({
      ...link,
      size: 0,
      isBusy: false,
      failures: 0,
      notBefore: 0,
      isAlarmed: false,
    }));
  }

  get status(): WitnessStatus {
    return {
      cosignedSize: Math.max(0, this.#cosigned.size),
      failing: this.#peers.filter((peer) => peer.failures > 0).length,
      alarmed: this.#peers.filter((peer) => peer.isAlarmed).length,
    };
  }

  /**
   * Asks each witness for the last checkpoint that it cosigned, and halts the log if the database lacks one. It signs
   * nothing. A witness that does not answer within `HEARING_MS` is passed over, but an error of the store is thrown.
   */
  async hear(): Promise<void> {
    const { clock, logger } = this.#parts;
    const answers = await Promise.all(
      this.#peers.map((peer) => within(clock, HEARING_MS, this.#lastCheckpointOf(peer)).catch(() => undefined)),
    );
    for (const [i, checkpoint] of answers.entries()) {
      const peer = this.#peers[i];
      if (checkpoint) await this.#haltUnlessExtended(peer, checkpoint);
      else logger.warn({ witness: peer.key.name }, 'starting without a checkpoint from this witness');
    }
  }

  start(): void {
    const { clock } = this.#parts;
    this.#askIfDue().then(() => {
      if (!this.#stop.signal.aborted) this.#stopRounds = repeat(clock, ROUND_MS, () => this.#askIfDue());
    });
  }

  stop(): void {
    this.#stopRounds?.();
    this.#stop.abort();
  }

  async #askIfDue(): Promise<void> {
    const { history, checkpoints, halt, clock, logger } = this.#parts;
    const { tree } = history.current;
    const isDue = tree.size > this.#cosigned.size || clock.monotonic() - this.#cosigned.at > REFRESH_MS;
    const isOwed = this.#readyPeers().some((peer) => peer.size < tree.size);
    if (!(isDue || isOwed) || halt.reason) return;
    await checkpoints
      .signLatest()
      .then((signed) => this.#round(signed))
      .catch((error) => logger.error({ reason: messageOf(error) }, 'cannot ask the witnesses'));
  }

  #readyPeers(): Peer[] {
    return this.#peers.filter((peer) => !peer.isBusy && peer.notBefore <= this.#parts.clock.monotonic());
  }

  /** A round ends at the quorum, so that a slow witness holds up nothing. Its cosignature is added when it comes. */
  #round({ tree, note }: SignedTree): Promise<void> {
    const { checkpoints } = this.#parts;
    return new Promise<void>((resolve) => {
      const lines = new Map<NoteKey, string>();
      const publishIfQuorate = (): void => {
        if (!this.#witnesses.hasQuorum(new Set(lines.keys()))) return;
        checkpoints.publish({ size: tree.size, note: note + [...lines.values()].join('') });
        if (tree.size >= this.#cosigned.size) this.#cosigned = { size: tree.size, at: this.#parts.clock.monotonic() };
        resolve();
      };
      const asked = this.#readyPeers().map(async (peer) => {
        const line = await this.#ask(peer, tree, note);
        if (line) lines.set(peer.key, line);
        publishIfQuorate();
      });
      Promise.all(asked).then(publishIfQuorate).then(resolve);
    });
  }

  /** Returns the witness's signature line, checked, or undefined if it gave none. */
  async #ask(peer: Peer, tree: Tree, note: string): Promise<string | undefined> {
    const { store, logger } = this.#parts;
    peer.isBusy = true;
    try {
      const line = (await this.#submit(peer, tree, note)) ?? (await this.#submit(peer, tree, note));
      // Another server of this log has asked the witness first. The next round will be of a larger tree.
      if (!line && store.isShared) return;
      if (!line) throw new Error('it keeps changing the size that it claims to hold');
      if (peer.failures > 0) logger.info({ witness: peer.key.name }, 'a witness cosigns again');
      Object.assign(peer, { size: tree.size, failures: 0, isAlarmed: false });
      return line;
    } catch (error) {
      if (peer.failures === 0 && !this.#stop.signal.aborted)
        logger.warn({ witness: peer.key.name, reason: messageOf(error) }, 'a witness failed');
      peer.notBefore = this.#parts.clock.monotonic() + Math.min(MAX_BACKOFF_MS, (ROUND_MS / 2) * 2 ** peer.failures++);
    } finally {
      peer.isBusy = false;
    }
  }

  /** Returns undefined if the witness holds another size than the log thought, and should be asked again. */
  async #submit(peer: Peer, tree: Tree, note: string): Promise<string | undefined> {
    const { store, history } = this.#parts;
    if (peer.size > tree.size) return;
    const body = writeAddCheckpoint(peer.size, await tree.consistency(peer.size), note);
    const { status, type, text } = await peer.request('add-checkpoint', body, this.#stop.signal);
    if (status < 300) {
      const cosigned = { text: readNote(note).text, signatures: readSignatures(text) };
      const line = signaturesBy([peer.key], cosigned).get(peer.key)?.line;
      if (line) return line;
      throw new Error("its answer has no cosignature by the policy's key");
    }
    // Some witnesses answer another root with a 409 that names no size.
    const size = status === 409 && type.startsWith(SIZE_TYPE) ? fromDecimal(text.trim()) : undefined;
    // Another server of this log may have asked the witness just now, about a larger tree.
    if (size !== undefined && size > tree.size && store.isShared) await history.catchUp();
    if (size !== undefined && size <= history.current.tree.size) {
      peer.size = Number(size);
      return;
    }
    const claim =
      size === undefined ? 'it holds a checkpoint that this log does not extend' : `it has seen size ${size}`;
    await this.#investigate(peer, claim);
    throw new Error(claim);
  }

  /** A witness's claim only raises an alarm. A checkpoint that this log signed proves a rollback, and halts the log. */
  async #investigate(peer: Peer, claim: string): Promise<void> {
    const { history, logger } = this.#parts;
    if (!peer.isAlarmed)
      logger.error({ witness: peer.key.name, claim, treeSize: history.current.tree.size }, 'witness alarm');
    peer.isAlarmed = true;
    await this.#haltUnlessExtended(peer, await this.#lastCheckpointOf(peer));
  }

  /** Throws unless the witness shows a checkpoint that this log signed. */
  async #lastCheckpointOf(peer: Peer): Promise<OwnCheckpoint> {
    const { key } = this.#parts.checkpoints;
    const path = `${toHex(sha256(encodeUtf8(key.name)))}/checkpoint`;
    return readOwnCheckpoint((await peer.request(path, undefined, this.#stop.signal)).text, key);
  }

  async #haltUnlessExtended(peer: Peer, { size, root, note }: OwnCheckpoint): Promise<void> {
    const { store, keyring, history, halt } = this.#parts;
    // A larger checkpoint may simply be of another server's commit, so the store is asked after the witness has answered.
    const { current } = history;
    const conflict = await conflictWith(
      size <= current.tree.size ? current : await readSnapshot(tileSourceOf(store), keyring),
      size,
      root,
    );
    if (!conflict) return;
    halt.raise(new Rollback(`${conflict}, as the witness ${quote(peer.key.name)} shows`, note));
    await halt.record();
  }
}
