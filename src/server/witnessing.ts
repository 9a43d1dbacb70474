// The log's side of C2SP tlog-witness. All of it happens beside the write path, and never in it.
import { sleep, Transport } from '../client/transport.js';
import { messageOf, naming, quote, TreeringError } from '../errors.js';
import type { NoteKey } from '../formats/c2sp/keys.js';
import { SIZE_TYPE, writeAddCheckpoint } from '../formats/c2sp/messages.js';
import { readNote, readSignatures, signaturesBy } from '../formats/c2sp/note.js';
import { checkCheckpoint, type Policy } from '../formats/c2sp/policy.js';
import { fromDecimal, toHex } from '../formats/hcs27/encoding.js';
import { decodeUtf8, encodeUtf8 } from '../formats/json/text.js';
import { sha256 } from '../formats/merkle/hash.js';
import { conflictWith } from '../log/history.js';
import type { Log } from '../log/log.js';
import type { Tree } from '../log/tree/tree.js';
import type { Metrics } from './metrics.js';

const ROUND_MS = 1000;
/** An idle log asks again this often, so that its cosignatures carry a recent time. */
const REFRESH_MS = 60_000;
const TIMEOUT_MS = 10_000;
const MAX_BACKOFF_MS = 60_000;

interface Peer {
  key: NoteKey;
  transport: Transport;
  /** The size that we think it holds. */
  size: number;
  isBusy: boolean;
  failures: number;
  notBefore: number;
  isAlarmed: boolean;
}

/** Asks the witnesses of a policy to cosign, and publishes each checkpoint that gets its quorum. */
export class Witnessing {
  readonly #log: Log;
  readonly #policy: Policy;
  readonly #peers: Peer[];
  readonly #stop = new AbortController();
  #cosigned = { size: -1, at: 0 };
  #running: Promise<void> | undefined;

  constructor(log: Log, policy: Policy, metrics: Metrics) {
    this.#log = log;
    this.#policy = policy;
    this.#peers = policy.witnesses.flatMap(({ key, url }) => {
      if (url === undefined) return [];
      const options = { url, timeoutMs: TIMEOUT_MS, retries: 0, signal: this.#stop.signal };
      const transport = naming(`the witness ${quote(key.name)}`, () => new Transport(options));
      return { key, transport, size: 0, isBusy: false, failures: 0, notBefore: 0, isAlarmed: false };
    });
    if (this.#peers.length === 0 || !policy.hasQuorum(new Set(this.#peers.map(({ key }) => key)))) {
      throw new TreeringError(
        'invalid_argument',
        'the policy needs witnesses with URLs, enough of them to make its quorum',
      );
    }
    const count = (test: (peer: Peer) => boolean) => (): number => this.#peers.filter(test).length;
    metrics.gauge('treering_witnessed_tree_size', 'Size of the last checkpoint to get its quorum.', () =>
      Math.max(0, this.#cosigned.size),
    );
    metrics.gauge(
      'treering_witnesses_failing',
      'Witnesses whose last request failed.',
      count((peer) => peer.failures > 0),
    );
    metrics.gauge(
      'treering_witness_alarms',
      'Witnesses that claim to have seen another or a larger tree.',
      count((peer) => peer.isAlarmed),
    );
  }

  start(): void {
    this.#running = this.#run();
  }

  async stop(): Promise<void> {
    this.#stop.abort();
    await this.#running;
  }

  async #run(): Promise<void> {
    for (const { signal } = this.#stop; !signal.aborted; await sleep(ROUND_MS, signal)) {
      const { tree } = this.#log.parts.history.current;
      const isDue = tree.size > this.#cosigned.size || performance.now() - this.#cosigned.at > REFRESH_MS;
      const isOwed = this.#peers.some(
        (peer) => peer.size < tree.size && !peer.isBusy && peer.notBefore <= performance.now(),
      );
      if ((isDue || isOwed) && this.#log.problem?.code !== 'halted') await this.#round(tree);
    }
  }

  /** Ends at the quorum, so that a slow witness that is not needed holds up nothing. Its line is added when it comes. */
  #round(tree: Tree): Promise<void> {
    const { checkpoints, logger } = this.#log.parts;
    return new Promise<void>((resolve) => {
      const { note } = checkpoints.sign(tree);
      const lines = new Map<NoteKey, string>();
      const publishIfQuorate = (): void => {
        if (!this.#policy.hasQuorum(new Set(lines.keys()))) return;
        checkpoints.publish({ size: tree.size, note: note + [...lines.values()].join('') });
        if (tree.size >= this.#cosigned.size) this.#cosigned = { size: tree.size, at: performance.now() };
        resolve();
      };
      const ready = this.#peers.filter((peer) => !peer.isBusy && peer.notBefore <= performance.now());
      const asked = ready.map(async (peer) => {
        const line = await this.#ask(peer, tree, note);
        if (line) lines.set(peer.key, line);
        publishIfQuorate();
      });
      Promise.all(asked).then(publishIfQuorate).then(resolve);
    }).catch((error) => logger.error({ reason: messageOf(error) }, 'cannot ask the witnesses'));
  }

  /** The witness's checked signature line, or nothing. */
  async #ask(peer: Peer, tree: Tree, note: string): Promise<string | undefined> {
    const { logger } = this.#log.parts;
    peer.isBusy = true;
    try {
      const line = (await this.#submit(peer, tree, note)) ?? (await this.#submit(peer, tree, note));
      // Another server of this log got there first. The next round will be of a larger tree.
      if (!line && this.#log.parts.store.isShared) return;
      if (!line) throw new Error('it keeps changing the size that it claims to hold');
      if (peer.failures > 0) logger.info({ witness: peer.key.name }, 'a witness cosigns again');
      Object.assign(peer, { size: tree.size, failures: 0, isAlarmed: false });
      return line;
    } catch (error) {
      if (peer.failures === 0 && !this.#stop.signal.aborted)
        logger.warn({ witness: peer.key.name, reason: messageOf(error) }, 'a witness failed');
      peer.notBefore = performance.now() + Math.min(MAX_BACKOFF_MS, (ROUND_MS / 2) * 2 ** peer.failures++);
    } finally {
      peer.isBusy = false;
    }
  }

  /** Gives nothing if the witness corrected our idea of its size, and should be asked again. */
  async #submit(peer: Peer, tree: Tree, note: string): Promise<string | undefined> {
    if (peer.size > tree.size) return '';
    const body = writeAddCheckpoint(peer.size, await tree.consistency(peer.size), note);
    const answer = await peer.transport.request('add-checkpoint', { body, type: 'text/plain', accept: [409, 422] });
    const text = decodeUtf8(answer.body);
    if (answer.status < 300) {
      const line = signaturesBy([peer.key], { text: readNote(note).text, signatures: readSignatures(text) }).get(
        peer.key,
      )?.line;
      if (line) return line;
      throw new Error("its answer has no cosignature by the policy's key");
    }
    // Some witnesses answer another root with a 409 that names no size.
    const hasSize = answer.status === 409 && answer.headers.get('content-type')?.startsWith(SIZE_TYPE);
    const size = hasSize ? fromDecimal(text.trim()) : undefined;
    // Another server of this log may have asked it just now, about a larger tree.
    if (size !== undefined && size > tree.size) await this.#log.refresh();
    if (size !== undefined && size <= this.#log.parts.history.current.tree.size) {
      peer.size = Number(size);
      return;
    }
    const claim =
      size === undefined ? 'it holds a checkpoint that this log does not extend' : `it has seen size ${size}`;
    await this.#investigate(peer, claim);
    throw new Error(claim);
  }

  /** A witness's word only raises an alarm. A checkpoint under our own signature proves a rollback, and halts the log. */
  async #investigate(peer: Peer, claim: string): Promise<void> {
    const { checkpoints, history, logger } = this.#log.parts;
    if (!peer.isAlarmed)
      logger.error({ witness: peer.key.name, claim, treeSize: history.current.tree.size }, 'witness alarm');
    peer.isAlarmed = true;
    const { key } = checkpoints;
    const { body } = await peer.transport.request(`${toHex(sha256(encodeUtf8(key.name)))}/checkpoint`);
    const shown = checkCheckpoint(decodeUtf8(body), {
      logs: [{ key, origin: key.name }],
      witnesses: [],
      hasQuorum: () => true,
    });
    // Unless the store answers, a larger checkpoint may simply be one that this server has not heard of yet.
    await history.catchUp();
    const conflict = await conflictWith(history.current, Number(shown.treeSize), shown.root);
    if (conflict) await this.#log.halt(`${conflict}, as the witness ${quote(peer.key.name)} shows`, shown.note);
  }
}
