import { join } from 'node:path';
import { z } from 'zod';
import type { ClientOptions } from '../client/client.js';
import { verifiedPage } from '../client/page.js';
import { PinnedKeys } from '../client/pinned-keys.js';
import { Transport } from '../client/transport.js';
import { about, TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { decodeHead, type Signature } from '../formats/hcs27/head.js';
import { thumbprint } from '../formats/hcs27/keys.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import { isCanonical } from '../formats/json/entry.js';
import { isJsonObject } from '../formats/json/parse.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { StateFolder } from '../io/state-folder.js';
import type { ForkEvidence } from '../verify/fork.js';
import { compareHeads } from './compare.js';
import type { Matcher } from './match.js';
import { StoredHead } from './schemas.js';

const STATE_FILE = 'monitor.json';
/** A smaller tree can be judged without the log's help if it is one of these. */
const REMEMBERED_HEADS = 20;

const State = z.object({
  version: z.literal(1),
  keys: z.object({ keys: z.array(z.looseObject({})) }),
  /** Oldest first. The last is the trusted one. */
  heads: z.array(StoredHead).min(1),
  /** Entries before this index have been searched for matches. */
  searched: z.number().int().nonnegative().optional(),
  /** When the log began to show a smaller tree, in milliseconds since 1970. */
  behindSince: z.number().optional(),
  /** The file with the evidence of a fork. The alarm stands for as long as that is in the folder. */
  fork: z.string().optional(),
});
type State = z.infer<typeof State>;

/** What one look at the log came to. All but `ok`, `lagging` and `unreachable` are alarms. */
export type Status = 'ok' | 'lagging' | 'unreachable' | 'fork' | 'rollback' | 'stale' | 'withheld' | 'invalid';

export interface Finding {
  event: Status;
  detail: string;
  head?: Head;
  evidenceFile?: string;
  evidence?: ForkEvidence;
}

export type Notice =
  | { event: 'pinned' | 'rotated'; detail: string; fingerprints: string[] }
  | { event: 'match'; leafIndex: string; leafHash: string; entry: unknown };

export interface MonitorOptions extends ClientOptions {
  /** Seconds after which a head is stale; 0 for never. */
  maxAge: number;
  /** Seconds for which a smaller tree may be a lagging cache. */
  grace: number;
  /** An entry that meets any of these is reported. */
  matchers: Matcher[];
  /** Where to start searching, in place of where the last search ended. */
  from?: number;
  notify(notice: Notice): Promise<void>;
}

/** The user's mistake, and no finding about the log. */
class WrongCall extends TreeringError {}

function forkFinding(evidence: ForkEvidence, evidenceFile: string): Finding {
  const detail = `the log signed two histories, which differ at size ${evidence.smaller.treeSize}; the evidence is in ${evidenceFile}`;
  return { event: 'fork', detail, evidenceFile, evidence };
}

/** Follows one log. Its state names the log by keys and heads, so the log may move to another URL. */
export class Monitor {
  readonly #options: MonitorOptions;
  readonly #folder: StateFolder;
  readonly #transport: Transport;
  readonly #keys: PinnedKeys;
  #state: State | undefined;
  #searched: number;
  #hasLooked = false;

  constructor(folder: StateFolder, options: MonitorOptions) {
    this.#options = options;
    this.#folder = folder;
    this.#transport = new Transport(options);
    this.#state = folder.read(STATE_FILE, State);
    this.#keys = new PinnedKeys(this.#transport, options.keys ?? this.#state?.keys, options.origin);
    this.#searched = options.from ?? this.#state?.searched ?? Number(this.#trusted?.treeSize ?? 0);
    if (this.#trusted) this.#keys.expectLogOf(decodeHead(this.#trusted.rootSignature));
  }

  get #trusted(): Head | undefined {
    return this.#state?.heads.at(-1);
  }

  /** Looks at the log once, after waiting up to `wait` seconds for it to grow. */
  async look(wait: number): Promise<Finding> {
    const isFirst = !this.#hasLooked;
    this.#hasLooked = true;
    // A log that has forked may well go back to showing the history that this monitor trusts.
    const fork = this.#state?.fork;
    const evidence = fork && this.#folder.read(fork, z.custom<ForkEvidence>(isJsonObject));
    if (evidence) return forkFinding(evidence, join(this.#folder.path, fork));
    try {
      const path = wait > 0 && this.#trusted ? `v1/head?after=${this.#trusted.treeSize}&wait=${wait}` : 'v1/head';
      const claim = readHead(await this.#transport.json(path, { wait }));
      return await this.#judge(headOf(claim), await this.#keys.check(claim));
    } catch (error) {
      if (!(error instanceof TreeringError) || error instanceof WrongCall || error.code === 'cannot_open') throw error;
      // A wrong token or URL would otherwise pass for an outage, for ever.
      if (isFirst && (error.code === 'unauthorized' || (error.code === 'not_found' && !this.#state))) throw error;
      // An answer that is no head at all is more likely a proxy's page than a lie.
      if (!(error instanceof VerificationError) || error.step === 'format')
        return { event: 'unreachable', detail: error.message };
      return { event: 'invalid', detail: `the head fails at step "${error.step}": ${error.message}` };
    }
  }

  async #judge(head: Head, { timestamp }: Signature): Promise<Finding> {
    const trusted = this.#trusted ?? head;
    if (BigInt(head.treeSize) < BigInt(trusted.treeSize)) return this.#judgeSmaller(head, timestamp, trusted);
    const comparison = await compareHeads(this.#transport, trusted, head);
    if (comparison.outcome === 'fork') return this.#fork(comparison.evidence);
    if (comparison.outcome === 'unproven')
      return this.#withheld(
        `no valid proof from size ${trusted.treeSize} to ${head.treeSize}`,
        comparison.reason,
        head,
      );
    const { from = 0 } = this.#options;
    if (from > BigInt(head.treeSize))
      throw new WrongCall(
        'invalid_argument',
        `the log has ${head.treeSize} entries, so no search can begin at ${from}`,
      );
    await this.#trust(head);
    try {
      await this.#search(head);
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      return this.#withheld(`no valid entries from ${this.#searched}`, error.message, head);
    }
    const age = Math.floor(Date.now() / 1000 - timestamp);
    const { maxAge } = this.#options;
    // A head from the future would otherwise never turn stale.
    if (maxAge > 0 && Math.abs(age) > maxAge) {
      const when = age > 0 ? `${age} s ago` : `${-age} s in the future`;
      return { event: 'stale', detail: `the latest head was signed ${when}, and ${maxAge} s are allowed`, head };
    }
    return { event: 'ok', detail: `size ${head.treeSize}, root ${head.rootHash}`, head };
  }

  async #judgeSmaller(head: Head, timestamp: number, trusted: Head): Promise<Finding> {
    const state = this.#state as State;
    const sameSize = state.heads.find(({ treeSize }) => treeSize === head.treeSize);
    const comparison = await compareHeads(this.#transport, head, sameSize ?? trusted);
    if (comparison.outcome === 'fork') return this.#fork(comparison.evidence);
    state.behindSince ??= Date.now();
    this.#folder.write(STATE_FILE, state);
    const sizes = `the log shows size ${head.treeSize} after size ${trusted.treeSize}`;
    // A cache can only repeat an old head. It cannot date one later.
    if (timestamp > decodeHead(trusted.rootSignature).timestamp)
      return { event: 'rollback', detail: `${sizes}, and signed it later`, head };
    const seconds = Math.floor((Date.now() - state.behindSince) / 1000);
    if (seconds >= this.#options.grace)
      return { event: 'rollback', detail: `${sizes}, and has for ${seconds} s`, head };
    const proven =
      comparison.outcome === 'consistent' ? 'the two are consistent' : 'it cannot yet prove them consistent';
    return { event: 'lagging', detail: `${sizes}; ${proven}`, head };
  }

  /** A log that has just gone down is not withholding anything, so this first makes sure that it still answers. */
  async #withheld(what: string, reason: string, head: Head): Promise<Finding> {
    await this.#transport.request('v1/head');
    return { event: 'withheld', detail: `the log gives ${what}: ${reason}`, head };
  }

  #fork(evidence: ForkEvidence): Finding {
    const { smaller, larger } = evidence;
    const fork = `fork-${smaller.treeSize}-${larger.treeSize}.json`;
    const evidenceFile = this.#folder.write(fork, evidence);
    if (this.#state) {
      this.#state.fork = fork;
      this.#folder.write(STATE_FILE, this.#state);
    }
    return forkFinding(evidence, evidenceFile);
  }

  async #trust(head: Head): Promise<void> {
    const before = this.#state;
    const keys = await this.#keys.jwks();
    const earlier = (before?.heads ?? []).filter(({ treeSize }) => treeSize !== head.treeSize).slice(-REMEMBERED_HEADS);
    const searched = this.#options.matchers.length > 0 ? this.#searched : before?.searched;
    this.#state = { version: 1, keys: keys as State['keys'], heads: [...earlier, head], searched };
    if (JSON.stringify(this.#state) !== JSON.stringify(before)) this.#folder.write(STATE_FILE, this.#state);

    const known = before?.keys.keys ?? this.#options.keys?.keys;
    const fingerprints = await Promise.all(
      keys.keys.filter(({ x }) => !known?.some((key) => key.x === x)).map(thumbprint),
    );
    if (fingerprints.length === 0) return;
    const detail = known
      ? `now also trusting the key ${fingerprints.join(', ')}`
      : `pinned the key ${fingerprints.join(', ')} on first contact; compare it with the one that the operator publishes`;
    await this.#options.notify({ event: known ? 'rotated' : 'pinned', detail, fingerprints });
  }

  /** Reports before it saves its place, so a crash can repeat a match but never lose one. */
  async #search(head: Head): Promise<void> {
    const { matchers, notify } = this.#options;
    const tree = readHead(head);
    while (matchers.length > 0 && this.#searched < tree.treeSize) {
      const page = await verifiedPage(this.#transport, tree, BigInt(this.#searched), 10_000n);
      for (const [i, bytes] of page.entries()) {
        const leafIndex = String(this.#searched + i);
        // With a key twice, say, others could read a name in it that this search would not see.
        if (!isCanonical(bytes))
          throw about(`entry ${leafIndex}`, new VerificationError('entry', 'it is not a canonical JSON object'));
        const entry: unknown = JSON.parse(decodeUtf8(bytes));
        if (matchers.some((matches) => matches(entry)))
          await notify({ event: 'match', leafIndex, leafHash: toHex(hashLeaf(bytes)), entry });
      }
      this.#searched += page.length;
      this.#state = { ...(this.#state as State), searched: this.#searched };
      this.#folder.write(STATE_FILE, this.#state);
    }
  }
}
