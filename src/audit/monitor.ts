import { z } from 'zod';
import type { SizedRoot } from '../client/compare.js';
import { Pages, readableSize } from '../client/pages.js';
import { TreeringError, VerificationError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { revokedIn, trustKeys } from '../formats/hcs27/key-chain.js';
import { type Jwks, thumbprint } from '../formats/hcs27/keys.js';
import { canonicalEntry, isCanonical } from '../formats/json/entry.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import type { StateFolder } from '../io/state-folder.js';
import { type Finding, invalid, isFinal, worstOf } from './finding.js';
import { Follower, type FollowerOptions } from './follower.js';
import { IndexSearch, IndexSearchState } from './index-search.js';
import { type Matcher, Search } from './match.js';
import { type RulesNews, RulesWatch, RulesWatchState } from './rules-watch.js';
import { StateFile } from './state-file.js';

const Own = IndexSearchState.extend({
  /** Entries before this index have been searched for matches. */
  searched: z.number().int().nonnegative().optional(),
  rules: RulesWatchState.optional(),
  /** Treering 0.1.0 kept here when the log began to show a smaller tree. */
  behindSince: z.number().optional(),
});

const KEY_NEWS = {
  pinned: (keys: string) =>
    `pinned the key ${keys} on first contact; compare it with the one that the operator publishes`,
  rotated: (keys: string) => `now also trusting the key ${keys}`,
  revoked: (keys: string) => `the log has revoked the key ${keys}; renew the proofs that it signed`,
};

export type MonitorEvent =
  | { event: 'pinned' | 'rotated' | 'revoked'; detail: string; fingerprints: string[] }
  | { event: 'match'; leafIndex: string; leafHash: string; entry: unknown }
  | RulesNews;

export interface MonitorOptions extends FollowerOptions {
  /** An entry that meets any of these is reported. */
  matchers: Matcher[];
  /** Where to start searching, in place of where the last search ended. */
  from?: number;
  /** Reads every entry, and does not rely on the log's index. */
  scan?: boolean;
  notify(event: MonitorEvent): Promise<void>;
  /** Is called with a doubt about the user's own settings. */
  warn(warning: string): void;
  /** The search pauses while this says that no more matches can be taken. */
  isBackedUp?(): boolean;
}

/** Follows one log across runs, and searches its new entries. */
export class Monitor {
  readonly #options: MonitorOptions;
  readonly #file: StateFile<z.infer<typeof Own>>;
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #search: Search;
  readonly #index: IndexSearch;
  readonly #rules: RulesWatch;
  #announcedKeys: Jwks | undefined;
  #searched: number;

  constructor(folder: StateFolder, options: MonitorOptions) {
    this.#options = options;
    this.#file = new StateFile(folder, 'monitor.json', Own);
    const { known } = this.#file;
    const size = known.heads?.at(-1)?.treeSize;
    if (known.behindSince && size) known.delays = { 'newer head': { since: known.behindSince, size } };
    this.#follower = new Follower(options, known, (state) => this.#file.save(state));
    this.#pages = new Pages(this.#follower.transport);
    this.#search = new Search(options.matchers);
    this.#index = new IndexSearch(this.#follower, this.#pages, folder.path, known, (state) => this.#file.save(state));
    this.#rules = new RulesWatch(this.#follower, this.#pages, known.rules, {
      ...options,
      save: (rules) => this.#file.save({ rules }),
    });
    this.#announcedKeys = known.keys ?? options.keys;
    const ended = known.searched ?? Number(size ?? 0);
    this.#searched = options.from ?? ended;
    // The place is saved before any new head is, or a crash would make the next run skip the entries up to that head.
    const searched = options.matchers.length > 0 ? Math.min(ended, this.#searched) : known.searched;
    this.#file.save({ searched, behindSince: undefined });
  }

  /** Looks at the log once, after waiting up to `wait` seconds for it to grow. */
  async look(wait: number): Promise<Finding> {
    const finding = this.#file.withEvidenceFile(await this.#lookAndSearch(wait));
    return isFinal(finding.event) ? finding : worstOf(finding, await this.#index.alarm());
  }

  async #lookAndSearch(wait: number): Promise<Finding> {
    const finding = await this.#follower.look(wait);
    const { tree } = this.#follower;
    if (!finding.head || !tree || isFinal(finding.event)) return finding;
    await this.#announceKeys();
    const { from = 0, matchers } = this.#options;
    if (from > tree.treeSize) {
      if (finding.event !== 'ok') return finding;
      throw new TreeringError(
        'invalid_argument',
        `the log has ${tree.treeSize} entries, so no search can begin at ${from}`,
      );
    }
    const ofRules = await this.#rules.look();
    if (matchers.length === 0) return this.#follower.conclude(worstOf(finding, ofRules));
    const byIndex = await this.#searchIndex();
    // A lookup may have shown a larger tree.
    const trouble = await this.#searchUpTo(this.#follower.tree ?? tree);
    for (const warning of this.#search.takeWarnings()) this.#options.warn(warning);
    return this.#follower.conclude(worstOf(finding, trouble, byIndex, ofRules));
  }

  async #announceKeys(): Promise<void> {
    const known = this.#announcedKeys;
    const now = await this.#follower.keys.jwks();
    if (JSON.stringify(now) === JSON.stringify(known)) return;
    this.#announcedKeys = now;
    const announce = async (event: 'pinned' | 'rotated' | 'revoked', fingerprints: string[]): Promise<void> => {
      if (fingerprints.length > 0)
        await this.#options.notify({ event, detail: KEY_NEWS[event](fingerprints.join(', ')), fingerprints });
    };
    const added = now.keys.filter(({ x }) => !known?.keys.some((key) => key.x === x));
    await announce(known ? 'rotated' : 'pinned', await Promise.all(added.map(thumbprint)));
    const before = known ? revokedIn(await trustKeys(known)) : [];
    await announce(
      'revoked',
      revokedIn(await trustKeys(now)).filter((key) => !before.includes(key)),
    );
  }

  /** Moves the search on as far as the log's index can take it. One matcher that no index serves needs every entry read. */
  async #searchIndex(): Promise<Finding | undefined> {
    const questions = this.#options.matchers.map(({ question }) => question);
    if (this.#options.scan || !questions.every((question) => question !== undefined)) return;
    const { matches, upTo, trouble } = await this.#index.search(questions, this.#searched);
    for (const { leafIndex, entry } of matches) {
      // The reading of entries, which comes next, then says that the search waits.
      if (this.#options.isBackedUp?.()) return trouble;
      const leafHash = toHex(hashLeaf(canonicalEntry(entry)));
      await this.#options.notify({ event: 'match', leafIndex: String(leafIndex), leafHash, entry });
      this.#searched = leafIndex + 1;
    }
    this.#searched = upTo;
    return trouble;
  }

  /** Matches are reported before the place is saved, so a crash can repeat a match but never lose one. */
  async #searchUpTo(tree: SizedRoot): Promise<Finding | undefined> {
    const { delays } = this.#follower;
    this.#file.save({ searched: this.#searched });
    while (this.#searched < tree.treeSize) {
      const start = BigInt(this.#searched);
      let page: Uint8Array[];
      try {
        page = await this.#pages.verifiedEntries(tree, start, BigInt(readableSize(tree)) - start);
      } catch (error) {
        if (!(error instanceof TreeringError)) throw error;
        return delays.finding(
          delays.since('entries', start),
          `the log gives no valid entries from ${start}: ${error.message}`,
        );
      }
      delays.end('entries');
      const stop = await this.#searchPage(page);
      this.#file.save({ searched: this.#searched });
      if (stop) return stop;
    }
    delays.end('entries');
  }

  async #searchPage(page: Uint8Array[]): Promise<Finding | undefined> {
    for (const bytes of page) {
      const leafIndex = String(this.#searched);
      if (this.#options.isBackedUp?.())
        return {
          event: 'unproven',
          detail: `the search waits at entry ${leafIndex} until the webhook takes its matches`,
        };
      // In an entry with a key twice, for example, others could read a name that this search would not see.
      if (!isCanonical(bytes))
        return invalid(`entry ${leafIndex}`, new VerificationError('entry', 'it is not a canonical JSON object'));
      const entry: unknown = JSON.parse(decodeUtf8(bytes));
      if (this.#search.matches(entry))
        await this.#options.notify({ event: 'match', leafIndex, leafHash: toHex(hashLeaf(bytes)), entry });
      this.#searched++;
    }
  }
}
