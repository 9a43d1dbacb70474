// What this browser knows about the log: the keys that it first saw, and every head that it has been shown since.
import type { EarlierTree } from '../audit/extension.js';
import { errorOf, type Finding, isAlarm, type Status } from '../audit/finding.js';
import { Follower, type FollowerState } from '../audit/follower.js';
import { Lookups } from '../client/lookups.js';
import { Pages } from '../client/pages.js';
import type { PinnedKeys } from '../client/pinned-keys.js';
import { checkExtends } from '../client/prover.js';
import { Transport, type TransportOptions } from '../client/transport.js';
import { TreeringError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import { download, jsonLine, quietButton, verdict } from './dom.js';
import { type Info, readInfo } from './info.js';
import { LoggedTimes } from './logged-times.js';

const BASE = new URL('.', location.href);
const STORAGE_KEY = `treering:${BASE.pathname}`;
const GRACE_SECONDS = 300;
const LONG_POLL_SECONDS = 25;

const TITLES: Partial<Record<Status, string>> = {
  fork: 'This log has forked',
  'two-successors': 'A key of this log has endorsed two successors',
  invalid: 'This log shows something that is not signed by the keys that you trust',
  rollback: 'This log has gone back',
  withheld: 'This log does not prove its history',
  lagging: 'This log shows an older state',
  unproven: 'This log has not proved its history yet',
};

/** Where a signed tree came from: the log's latest head, the head in a proof, or the checkpoint. */
type Source = 'head' | 'proof' | 'checkpoint';

/** Uses the browser's storage, which may be disabled. The page then still works, but remembers nothing. */
function tryStorage<T>(use: () => T): T | undefined {
  try {
    return use();
  } catch {
    return undefined;
  }
}

export class Session {
  readonly transport: Transport;
  readonly keys: PinnedKeys;
  readonly pages: Pages;
  readonly lookups: Lookups;
  readonly times: LoggedTimes;
  /** The size that was trusted when the page opened. */
  readonly rememberedSize: string | undefined;
  /** What the log calls itself. It is undefined until `info` has answered. */
  name: string | undefined;
  readonly #connection: TransportOptions;
  readonly #follower: Follower;
  /** The last finding about each source. The page shows the most serious. */
  readonly #findings = new Map<Source, Finding>();
  #shown: Status | undefined;
  #lastLook: Promise<unknown> = Promise.resolve();

  constructor(token = tryStorage(() => sessionStorage.getItem(STORAGE_KEY)) ?? undefined) {
    // The page of Treering 0.1.0 stored a single `head`.
    const { head, ...known }: Partial<FollowerState> & { head?: Head } =
      tryStorage(() => JSON.parse(localStorage.getItem(STORAGE_KEY) as string)) ?? {};
    this.#connection = {
      url: BASE,
      token,
      retries: 1,
      // The cache is bypassed, because it may hold immutable answers of an earlier log at this address.
      fetch: (url, init) => fetch(url, { ...init, cache: 'no-store' }),
    };
    this.#follower = new Follower(
      { ...this.#connection, grace: GRACE_SECONDS },
      head ? { ...known, heads: [head] } : known,
      (state) => tryStorage(() => localStorage.setItem(STORAGE_KEY, JSON.stringify(state))),
    );
    if (token) tryStorage(() => sessionStorage.setItem(STORAGE_KEY, token));
    this.transport = this.#follower.transport;
    this.keys = this.#follower.keys;
    this.pages = new Pages(this.transport);
    this.times = new LoggedTimes(this.transport, this.keys);
    this.lookups = new Lookups(this.transport, async (claim) => {
      if (claim.signature !== undefined) await this.accept(headOf(claim));
      return this.keys.signerOf(claim);
    });
    this.rememberedSize = this.#follower.head?.treeSize;
  }

  /** No verdict rests on /v1/info, so the page goes on without it. Only a demand for a token is passed on. */
  async info(): Promise<Info> {
    const answer = await this.transport.json('v1/info').catch((error) => {
      if (!(error instanceof TreeringError) || error.code === 'unauthorized') throw error;
    });
    const info = readInfo(answer);
    this.name = info.name ?? this.name;
    return info;
  }

  /** Verifies the log's latest head. Returns the largest proved head. */
  latest(): Promise<Head> {
    return this.#trusted('head', () => this.#follower.lookAtHead());
  }

  /** Like `latest`, after waiting a while for the log to grow. Leaving a view must free the waiting connection. */
  async next({ treeSize }: Head, signal: AbortSignal): Promise<Head> {
    const wait = LONG_POLL_SECONDS;
    const waiting = new Transport({ ...this.#connection, signal });
    await this.accept(await waiting.json(`v1/head?after=${treeSize}&wait=${wait}`, { wait }));
    return this.latest();
  }

  /** Like `latest`, for the head that a proof carries. */
  async accept(value: unknown): Promise<Head> {
    const head = headOf(readHead(value));
    return this.#trusted('proof', async () => {
      // The head's key may have been retired since the last visit, and no head would show that.
      if (head.rootSignature !== undefined) await this.keys.refresh(decodeHead(head.rootSignature).raid);
      return this.#follower.lookAt(head);
    });
  }

  /**
   * Proves that `latest` extends an earlier tree, and returns the path. If the log signed that tree and it is not proved,
   * it joins the heads that the log must account for, which raises the alarm for a fork or a rollback.
   */
  async proveFrom(earlier: EarlierTree, latest: Head): Promise<Uint8Array[]> {
    const head = typeof earlier.signed === 'object' ? earlier.signed : undefined;
    const bindsLog = head && !(await this.keys.isRevoked(readHead(head)));
    try {
      return await checkExtends(this.transport, earlier, readHead(latest));
    } catch (error) {
      // The latest head tells a rollback from a proof that is merely late, so it has the last word.
      if (bindsLog) await this.accept(head).catch(() => this.latest());
      throw error;
    }
  }

  /** Holds the log's checkpoint to its heads. Returns its text, if it is proved to be of the same history. */
  checkpoint(): Promise<string | undefined> {
    return this.#inOrder(async () => {
      const finding = await this.#follower.lookAtCheckpoint();
      this.#show('checkpoint', finding);
      return finding.event === 'ok' ? this.#follower.lastCheckpoint : undefined;
    });
  }

  /** Shows any alarm, and throws unless all that the log has signed is proved to be of one history. */
  #trusted(source: Source, look: () => Promise<Finding>): Promise<Head> {
    return this.#inOrder(async () => {
      const finding = await look();
      this.#show(source, finding);
      const { head, isSettled } = this.#follower;
      if (head && isSettled && (finding.event === 'ok' || finding.event === 'lagging')) return head;
      throw errorOf(finding);
    });
  }

  /** Looks run one at a time, or one would report as unproved the tree that another is still proving. */
  #inOrder<T>(look: () => Promise<T>): Promise<T> {
    const done = this.#lastLook.then(look);
    this.#lastLook = done.catch(() => {});
    return done;
  }

  #show(source: Source, finding: Finding): void {
    // A look ends well only when every tree is proved, whichever look first found a proof missing.
    for (const other of finding.event === 'ok' ? (['head', 'proof'] as const) : []) {
      const event = this.#findings.get(other)?.event;
      if (source !== 'checkpoint' && (event === 'unproven' || event === 'withheld')) this.#findings.delete(other);
    }
    this.#findings.set(source, finding);
    const troubles = [...this.#findings.values()].filter(({ event }) => TITLES[event]);
    const worst = troubles.find(({ evidence }) => evidence) ?? troubles.find(({ event }) => isAlarm(event));
    const shown = worst ?? troubles.at(0);
    // Drawing the same alarm again would take the focus from its buttons.
    if (shown?.event === this.#shown) return;
    this.#shown = shown?.event;
    document.getElementById('alarm')?.replaceChildren(...(shown ? [alarmOf(shown)] : []));
  }
}

function alarmOf({ event, detail, evidence }: Finding): HTMLElement {
  const forget = quietButton('Forget this log', () => {
    const question =
      'Forget the keys and the heads that this browser trusts? Do this only if you know that the log was replaced.';
    if (!confirm(question)) return;
    tryStorage(() => localStorage.removeItem(STORAGE_KEY));
    location.reload();
  });
  const save =
    evidence && quietButton('Save the evidence', () => download(`${event}-evidence.json`, jsonLine(evidence)));
  return verdict(isAlarm(event) ? 'bad' : 'unsure', TITLES[event] as string, detail, save, ' ', forget);
}
