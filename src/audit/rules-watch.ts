// The monitor's watch on a log's rules. Until the log has owners, it asks for the latest rules, and reads entries only to
// find the notices before them. From then on it reads every new entry: a log that takes a name over would not own up.
import { z } from 'zod';
import type { SizedRoot } from '../client/compare.js';
import { Lookups } from '../client/lookups.js';
import type { Pages } from '../client/pages.js';
import { TreeringError } from '../errors.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import type { RulesNotice } from '../formats/rules/notice.js';
import { describeDoubt } from '../verify/index-replay.js';
import type { Finding } from './finding.js';
import type { Follower } from './follower.js';
import { noticesIn } from './notices.js';
import { changesBetween } from './rules-changes.js';

export const RulesWatchState = z.object({
  /** Each change before this index has been reported. */
  next: z.number().int().nonnegative(),
  /** The rules that were reported last */
  last: z.custom<JsonObject>(isJsonObject).optional(),
  hadOwners: z.boolean().optional(),
});
type State = z.infer<typeof RulesWatchState>;

export interface RulesNews {
  event: 'rules';
  detail: string;
  leafIndex: string;
  rules: unknown;
}

interface RulesWatchOptions {
  scan?: boolean;
  notify(news: RulesNews): Promise<void>;
  warn(warning: string): void;
  save(state: State): void;
}

export class RulesWatch {
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #lookups: Lookups;
  readonly #options: RulesWatchOptions;
  #state: State | undefined;
  /** The size of the log when it last said which rules it has. */
  #askedAt: number | undefined;

  constructor(follower: Follower, pages: Pages, known: State | undefined, options: RulesWatchOptions) {
    this.#follower = follower;
    this.#pages = pages;
    this.#options = options;
    this.#state = known;
    this.#lookups = new Lookups(follower.transport, follower.checkSigner);
  }

  /** Reports the changes up to the latest proved head. Each is reported before the place is saved, so a crash loses none. */
  async look(): Promise<Finding | undefined> {
    const { delays } = this.#follower;
    try {
      const warning = !this.#readsAll && this.#size !== this.#askedAt ? await this.#ask() : undefined;
      if (this.#readsAll) await this.#readUpTo(this.#size);
      delays.end('rules');
      if (warning) return { event: 'ok', detail: '', warnings: [warning] };
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      const since = delays.since('rules', BigInt(this.#state?.next ?? 0));
      return delays.finding(since, `the log gives no valid entries, so its rules cannot be followed: ${error.message}`);
    }
  }

  /** A checkpoint may be ahead of the head, and its newest notices may then be under a key that is not known yet. */
  get #size(): number {
    return Number(this.#follower.head?.treeSize ?? 0);
  }

  get #readsAll(): boolean {
    return Boolean(this.#state && (this.#state.hadOwners || this.#options.scan));
  }

  /** Returns a warning if there is no answer. That is no alarm, since a proxy may keep the route from a log without rules. */
  async #ask(): Promise<string | undefined> {
    const size = this.#size;
    let notice: RulesNotice | undefined;
    try {
      notice = (await this.#lookups.rules())?.notice;
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      if (!this.#options.scan) return `the log's rules were not checked, which --scan would do: ${error.message}`;
      this.#change({ next: 0 });
      return;
    }
    // The first look reports only the rules in force.
    if (notice && !this.#state) await this.#report(Number(notice.leafIndex), notice.rules);
    else if (notice) await this.#readUpTo(Number(notice.leafIndex) + 1);
    else if (!this.#state) this.#change({ next: size });
    this.#askedAt = size;
  }

  async #readUpTo(end: number): Promise<void> {
    const tree = this.#follower.tree as SizedRoot;
    for (let start = this.#state?.next ?? 0; start < end; ) {
      const page = await this.#pages.verifiedEntries(tree, BigInt(start), BigInt(end - start));
      for (const { kind, leafIndex, entry } of await noticesIn(this.#follower, start, page)) {
        if (entry.rules === undefined) continue;
        if (kind === 'notice') await this.#report(leafIndex, entry.rules);
        else this.#options.warn(`${describeDoubt(leafIndex)}, and may have changed the rules`);
      }
      start += page.length;
      this.#change({ next: start });
    }
  }

  async #report(leafIndex: number, rules: unknown): Promise<void> {
    const last = isJsonObject(rules) ? rules : {};
    const changes = changesBetween(this.#state?.last ?? {}, last).join('; ') || 'the same as before';
    const detail = `entry ${leafIndex} sets the rules: ${changes}`;
    await this.#options.notify({ event: 'rules', detail, leafIndex: String(leafIndex), rules });
    const hadOwners = this.#state?.hadOwners || (Array.isArray(last.owners) && last.owners.length > 0);
    this.#change({ next: leafIndex + 1, last, hadOwners });
  }

  #change(changes: State): void {
    this.#state = { ...this.#state, ...changes };
    this.#options.save(this.#state);
  }
}
