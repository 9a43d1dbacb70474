// What this browser trusts about the log: the keys that it first saw, and the largest head proved since.
import { compareHeads } from '../audit/compare.js';
import { PinnedKeys } from '../client/pinned-keys.js';
import { Transport } from '../client/transport.js';
import { messageOf, VerificationError } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import type { Jwks } from '../formats/hcs27/keys.js';
import { type Head, headOf, readHead } from '../formats/hcs27/proofs.js';
import type { ForkEvidence } from '../verify/fork.js';
import { formatNumber, quietButton, saveButton, verdict } from './dom.js';

const BASE = new URL('.', location.href);
const STORAGE_KEY = `treering:${BASE.pathname}`;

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
  /** The size that was trusted when the page opened. */
  readonly rememberedSize: string | undefined;
  #head: Head | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #fork: ForkEvidence | undefined;

  constructor(token = tryStorage(() => sessionStorage.getItem(STORAGE_KEY)) ?? undefined) {
    // The cache is bypassed, because it may hold immutable answers of an earlier log at this address.
    this.transport = new Transport({
      url: BASE,
      token,
      retries: 1,
      fetch: (url, init) => fetch(url, { ...init, cache: 'no-store' }),
    });
    if (token) tryStorage(() => sessionStorage.setItem(STORAGE_KEY, token));
    const memory: { keys: Jwks; head: Head; fork?: ForkEvidence } | undefined = tryStorage(
      () => JSON.parse(localStorage.getItem(STORAGE_KEY) as string) ?? undefined,
    );
    this.keys = new PinnedKeys(this.transport, memory?.keys, undefined);
    this.#head = memory?.head;
    this.#fork = memory?.fork;
    this.rememberedSize = memory?.head.treeSize;
    if (memory) this.keys.expectLogOf(decodeHead(memory.head.rootSignature));
  }

  /**
   * Fetches and verifies the log's latest head. With `wait`, first waits up to that many seconds for the log to grow.
   */
  async latest(wait = 0): Promise<Head> {
    const query = wait > 0 && this.#head ? `?after=${this.#head.treeSize}&wait=${wait}` : '';
    return this.accept(await this.transport.json(`v1/head${query}`, { wait }));
  }

  /** Checks a signed head against the trusted keys and the trusted head. On failure, shows the alarm and throws. */
  accept(value: unknown): Promise<Head> {
    const accepted = this.#queue.then(() => this.#accept(value));
    this.#queue = accepted.catch(() => {});
    return accepted;
  }

  async #accept(value: unknown): Promise<Head> {
    if (this.#fork) throw raiseFork(this.#fork);
    const claim = readHead(value);
    const head = headOf(claim);
    await this.keys.check(claim).catch((error) => {
      if (error instanceof VerificationError)
        alarm("This log's head is not signed by the keys that you trust", messageOf(error));
      throw error;
    });
    const trusted = this.#head ?? head;
    const hasGrown = BigInt(head.treeSize) >= BigInt(trusted.treeSize);
    const [smaller, larger] = hasGrown ? [trusted, head] : [head, trusted];
    const comparison = await compareHeads(this.transport, smaller, larger);
    if (comparison.outcome === 'fork') {
      this.#fork = comparison.evidence;
      await this.#remember();
      throw raiseFork(this.#fork);
    }
    if (comparison.outcome === 'unproven') {
      const detail = `it showed this browser size ${formatNumber(trusted.treeSize)}, now shows ${formatNumber(head.treeSize)}, and gives no valid proof between them`;
      alarm(
        hasGrown ? 'This log does not prove its history' : 'This log has gone back',
        `${detail}: ${comparison.reason}`,
      );
      throw new VerificationError('consistency', detail);
    }
    this.#head = larger;
    await this.#remember();
    document.getElementById('alarm')?.replaceChildren();
    return larger;
  }

  async #remember(): Promise<void> {
    const memory = { keys: await this.keys.jwks(), head: this.#head, fork: this.#fork };
    tryStorage(() => localStorage.setItem(STORAGE_KEY, JSON.stringify(memory)));
  }
}

function raiseFork(evidence: ForkEvidence): VerificationError {
  const detail = `it has signed two histories, which differ at size ${formatNumber(evidence.smaller.treeSize)}`;
  const save = saveButton('Save the evidence', 'fork-evidence.json', evidence);
  alarm('This log has forked', `${detail}. Do not trust it.`, save);
  return new VerificationError('consistency', detail);
}

function alarm(title: string, detail: string, evidence?: HTMLElement): void {
  const forget = quietButton('Forget this log', () => {
    if (
      !confirm(
        'Forget the keys and the head that this browser trusts? Do this only if you know that the log was replaced.',
      )
    )
      return;
    tryStorage(() => localStorage.removeItem(STORAGE_KEY));
    location.reload();
  });
  document.getElementById('alarm')?.replaceChildren(verdict('bad', title, detail, evidence, ' ', forget));
}
