// What this browser knows about the log: the keys that it first saw, and every head that it has been shown since.
import { errorOf, type Finding, isAlarm, type Status } from '../audit/finding.js';
import { Follower, type FollowerState } from '../audit/follower.js';
import { Pages } from '../client/pages.js';
import type { PinnedKeys } from '../client/pinned-keys.js';
import type { Transport } from '../client/transport.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import { quietButton, saveButton, verdict } from './dom.js';

const BASE = new URL('.', location.href);
const STORAGE_KEY = `treering:${BASE.pathname}`;
const GRACE_SECONDS = 300;

const TITLES: Partial<Record<Status, string>> = {
  fork: 'This log has forked',
  'two-successors': 'A key of this log has endorsed two successors',
  invalid: 'This log shows something that is not signed by the keys that you trust',
  rollback: 'This log has gone back',
  withheld: 'This log does not prove its history',
  lagging: 'This log shows an older state',
  unproven: 'This log has not proved its history yet',
};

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
  /** The size that was trusted when the page opened. */
  readonly rememberedSize: string | undefined;
  readonly #follower: Follower;
  /** The last finding about each view of the log. The page shows an alarm about either. */
  readonly #findings = new Map<'head' | 'checkpoint', Finding>();

  constructor(token = tryStorage(() => sessionStorage.getItem(STORAGE_KEY)) ?? undefined) {
    if (token) tryStorage(() => sessionStorage.setItem(STORAGE_KEY, token));
    // The page of Treering 0.1.0 stored a single `head`.
    const { head, ...known }: Partial<FollowerState> & { head?: Head } =
      tryStorage(() => JSON.parse(localStorage.getItem(STORAGE_KEY) as string)) ?? {};
    this.#follower = new Follower(
      {
        url: BASE,
        token,
        retries: 1,
        grace: GRACE_SECONDS,
        // The cache is bypassed, because it may hold immutable answers of an earlier log at this address.
        fetch: (url, init) => fetch(url, { ...init, cache: 'no-store' }),
      },
      head ? { ...known, heads: [head] } : known,
      (state) => tryStorage(() => localStorage.setItem(STORAGE_KEY, JSON.stringify(state))),
    );
    this.transport = this.#follower.transport;
    this.keys = this.#follower.keys;
    this.pages = new Pages(this.transport);
    this.rememberedSize = this.#follower.head?.treeSize;
  }

  /** Verifies the log's latest head, after waiting up to `wait` seconds for growth. Returns the largest proved head. */
  async latest(wait = 0): Promise<Head> {
    return this.#trusted(await this.#follower.lookAtHead(wait));
  }

  /** Like `latest`, for the head that a proof carries. */
  async accept(value: unknown): Promise<Head> {
    return this.#trusted(await this.#follower.lookAt(headOf(readHead(value))));
  }

  /** Holds the log's checkpoint to its heads. Returns its text, if it is proved to be of the same history. */
  async checkpoint(): Promise<string | undefined> {
    const finding = await this.#follower.lookAtCheckpoint();
    this.#show('checkpoint', finding);
    return finding.event === 'ok' ? this.#follower.lastCheckpoint : undefined;
  }

  /** Shows any alarm, and throws unless all that the log has signed is proved to be of one history. */
  #trusted(finding: Finding): Head {
    this.#show('head', finding);
    const { head, isSettled } = this.#follower;
    if (head && isSettled && (finding.event === 'ok' || finding.event === 'lagging')) return head;
    throw errorOf(finding);
  }

  #show(view: 'head' | 'checkpoint', finding: Finding): void {
    const before = this.#findings.get(view);
    this.#findings.set(view, finding);
    // Drawing the same alarm again would take the focus from its buttons.
    if (before?.event === finding.event) return;
    const troubles = [...this.#findings.values()].filter(({ event }) => TITLES[event]);
    const shown = troubles.find(({ event }) => isAlarm(event)) ?? troubles[0];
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
  const save = evidence && saveButton('Save the evidence', `${event}-evidence.json`, evidence);
  return verdict(isAlarm(event) ? 'bad' : 'unsure', TITLES[event] as string, detail, save, ' ', forget);
}
