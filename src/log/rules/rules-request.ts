// How `treering rules set` talks to the server that writes a log: through two records. Only that server can sign.
import { z } from 'zod';
import { messageOf } from '../../errors.js';
import { encodeUtf8 } from '../../formats/json/text.js';
import { parseEntry } from '../../formats/rules/indexes.js';
import { type CheckedRules, readRules } from '../../formats/rules/rules.js';
import type { Logger } from '../../logger.js';
import { NOTICES_RECORD, type Store } from '../../store/store.js';
import type { Indexer } from '../lookup/indexer.js';
import { RECORD_NAMES, type RecordCache } from '../records/records.js';
import type { Sequencer } from '../sequencer.js';
import type { Notices } from './notices.js';

const { rulesRequest: REQUEST, indexProgress: PROGRESS } = RECORD_NAMES;

/** What a writer says of an index that is not ready. `beat` changes each second, and so shows that the writer lives. */
const IndexProgress = z.object({ built: z.number(), problem: z.string(), beat: z.number() }).partial();

export function readIndexProgress(record = '{}'): z.infer<typeof IndexProgress> {
  return IndexProgress.safeParse(parseEntry(encodeUtf8(record))).data ?? {};
}

export interface RulesRequestsParts {
  store: Store;
  records: RecordCache;
  notices: Notices;
  sequencer: Sequencer;
  indexer: Indexer;
  logger: Logger;
}

/** The server's side: it writes the rules that are asked for, and reports on the index that they need. */
export class RulesRequests {
  readonly #parts: RulesRequestsParts;
  #unreadable: string | undefined;
  #beat = 0;

  constructor(parts: RulesRequestsParts) {
    this.#parts = parts;
  }

  /** Writes a notice of the rules unless they are in force, and returns whether it did. */
  async set(rules: CheckedRules, isWanted = async () => true): Promise<boolean> {
    const { sequencer, notices, indexer, logger } = this.#parts;
    const leafIndex = await sequencer.writeNotice(async (record, tree) => {
      const isNews = !sameRules(rules, await notices.rules(record, tree));
      return isNews && (await isWanted()) ? { rules: rules.json } : undefined;
    });
    if (leafIndex === undefined) return false;
    logger.info({ leafIndex: String(leafIndex) }, 'set new rules');
    indexer.run();
    return true;
  }

  /** Runs each second on a writing server. */
  async answer(): Promise<void> {
    const { store, records, indexer } = this.#parts;
    const { texts, isFrozen } = await records.current();
    const request = texts.get(REQUEST);
    const rules = request === undefined || isFrozen ? undefined : this.#read(request);
    if (rules) {
      // The cached request may have been carried out or withdrawn, and must not undo the rules that came after it.
      await this.set(rules, async () => (await store.records()).get(REQUEST) === request);
      await store.swapRecord(REQUEST, request, undefined);
    }
    const { built, problem } = indexer.status;
    const isUnready = built !== undefined || (problem !== undefined && texts.has(NOTICES_RECORD));
    const progress = isUnready ? JSON.stringify({ built, problem, beat: this.#beat++ }) : undefined;
    if (progress !== texts.get(PROGRESS)) await store.swapRecord(PROGRESS, texts.get(PROGRESS), progress);
  }

  /** A newer release may ask for rules that this one cannot keep. That request is left alone, and its command gives up. */
  #read(request: string): CheckedRules | undefined {
    try {
      return readRules(request);
    } catch (error) {
      if (request !== this.#unreadable) this.#parts.logger.warn({ reason: messageOf(error) }, 'ignored new rules');
      this.#unreadable = request;
    }
  }
}

export function sameRules(a: CheckedRules, b: CheckedRules | undefined): boolean {
  return b !== undefined && Buffer.compare(a.canonical, b.canonical) === 0;
}
