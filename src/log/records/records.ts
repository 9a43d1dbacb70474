// The small facts about a log that the store keeps as named JSON texts. docs/storage.md lists them.
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { quote } from '../../errors.js';
import { HEX_HASH } from '../../formats/hcs27/encoding.js';
import { COORDINATE } from '../../formats/hcs27/keys.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';

const IdentityRecord = z.object({ origin: z.string(), raid: z.string(), noteKeys: z.array(z.string()) });

const KeyRecord = z.object({
  kty: z.literal('EC'),
  crv: z.literal('P-256'),
  x: z.string().regex(COORDINATE),
  y: z.string().regex(COORDINATE),
  kid: z.string(),
  alg: z.literal('ES256'),
  use: z.literal('sig'),
  endorsement: z.string().optional(),
});

const TokenRecord = z.object({
  sha256: z.string().regex(HEX_HASH),
  created: z.string(),
  revoked: z.string().optional(),
});

/** Why a database may not sign. For a migration, `copy` names an unfinished copy and `movedTo` the one that replaced it. */
const StopRecord = z.object({ reason: z.string(), copy: z.string().optional(), movedTo: z.string().optional() });

export type Identity = z.infer<typeof IdentityRecord>;
export type LogKey = z.infer<typeof KeyRecord>;
export type StoredToken = z.infer<typeof TokenRecord>;

export const RECORD_NAMES = {
  identity: 'identity',
  checkpoint: 'checkpoint',
  halted: 'halted',
  frozen: 'frozen',
  retired: 'retired',
  wrappedKey: (kid: string): string => `wrapped-key/${kid}`,
  key: (generation: number): string => `key/${generation}`,
  token: (name: string): string => `token/${name}`,
};

export interface Records {
  identity: Identity;
  /** Oldest first. The last one signs. */
  keys: LogKey[];
  tokens: Map<string, StoredToken>;
  isFrozen: boolean;
  halted?: z.infer<typeof StopRecord>;
  retired?: z.infer<typeof StopRecord>;
  /** Every record as it is stored. */
  texts: Map<string, string>;
}

function parseRecords(texts: Map<string, string>): Records {
  function parse<T>(schema: z.ZodType<T>, name: string): T {
    try {
      return schema.parse(JSON.parse(texts.get(name) as string));
    } catch {
      throw damaged(`the record ${quote(name)} is missing or unreadable`);
    }
  }
  const keys: LogKey[] = [];
  do keys.push(parse(KeyRecord, RECORD_NAMES.key(keys.length)));
  while (texts.has(RECORD_NAMES.key(keys.length)));
  const prefix = RECORD_NAMES.token('');
  const tokens = [...texts.keys()]
    .filter((name) => name.startsWith(prefix))
    .map((name) => [name.slice(prefix.length), parse(TokenRecord, name)] as const);
  const [halted, retired] = [RECORD_NAMES.halted, RECORD_NAMES.retired].map((name) =>
    texts.has(name) ? parse(StopRecord, name) : undefined,
  );
  const identity = parse(IdentityRecord, RECORD_NAMES.identity);
  return { identity, keys, tokens: new Map(tokens), isFrozen: texts.has(RECORD_NAMES.frozen), halted, retired, texts };
}

export async function readRecords(store: Store): Promise<Records> {
  return parseRecords(await store.records());
}

/** A running log never acts on records older than this. */
const FRESH_MS = 100;

/** Changes a record as `Store.swapRecord` does, and returns once every running log will act on the change. */
export async function publishRecord(
  store: Store,
  name: string,
  old: string | undefined,
  value: object,
): Promise<boolean> {
  const isSwapped = await store.swapRecord(name, old, JSON.stringify(value));
  if (isSwapped) await sleep(FRESH_MS + 5);
  return isSwapped;
}

/** Follows the records, which another process may change, without a query for each request. */
export class RecordCache {
  readonly #store: Store;
  #last: Records | undefined;
  #reading: Promise<Records> | undefined;
  #expires = 0;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Gives the same object for as long as no record changes. */
  current(): Promise<Records> {
    const now = performance.now();
    if (!this.#reading || now >= this.#expires) {
      this.#expires = now + FRESH_MS;
      this.#reading = this.#read();
    }
    return this.#reading;
  }

  /** Reads again at once if the key is unknown: another process may just have rotated, and signed. */
  async withKey(kid: string): Promise<Records> {
    if (!(await this.current()).keys.some((key) => key.kid === kid)) this.#expires = 0;
    return this.current();
  }

  async #read(): Promise<Records> {
    try {
      const texts = await this.#store.records();
      const old = this.#last?.texts;
      const isSame = old?.size === texts.size && [...texts].every(([name, text]) => old.get(name) === text);
      if (!this.#last || !isSame) this.#last = parseRecords(texts);
      return this.#last;
    } catch (error) {
      this.#expires = 0;
      throw error;
    }
  }
}
