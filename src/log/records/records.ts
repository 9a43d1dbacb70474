// The small facts about a log that the store keeps as named JSON texts. docs/storage.md lists them.
import { z } from 'zod';
import { quote } from '../../errors.js';
import type { ClockReset } from '../../formats/hcs27/clock-reset.js';
import { DECIMAL, HEX_HASH } from '../../formats/hcs27/encoding.js';
import { COORDINATE } from '../../formats/hcs27/keys.js';
import { type Clock, SYSTEM_CLOCK } from '../../io/clock.js';
import { damaged } from '../../store/damage.js';
import type { Store, StoredHead } from '../../store/store.js';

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
  retirement: z.string().optional(),
});

/** The outside signer that holds a head key. The URI has only the key's name. */
const SignerRecord = z.object({ uri: z.string() });

const TokenRecord = z.object({
  sha256: z.string().regex(HEX_HASH),
  created: z.string(),
  revoked: z.string().optional(),
  /** For a token with limits, this holds its hash, and `sha256` above matches no token. tokens.ts says why. */
  limited: z
    .object({
      sha256: z.string().regex(HEX_HASH),
      only: z.array(z.string().regex(/^\/([^=~]|~[01])*=/)).optional(),
      readOnly: z.boolean().optional(),
      expires: z.iso.datetime().optional(),
    })
    .optional(),
});

/** Why a database may not sign. For a migration, `copy` names an unfinished copy and `movedTo` the one that replaced it. */
const StopRecord = z.object({ reason: z.string(), copy: z.string().optional(), movedTo: z.string().optional() });

/** The database that the log signs on. safety/database-check.ts explains it. */
const DatabaseRecord = z.object({
  generation: z.int().positive(),
  id: z.string(),
  timeline: z.int(),
  startedAt: z.string(),
  isSynchronous: z.boolean(),
});

const HeadRecord = z.object({ treeSize: z.int().nonnegative(), signature: z.string() });

const ClockResetsRecord = z.array(
  z.object({ treeSize: z.string().regex(DECIMAL), wrongTimestamp: z.int(), timestamp: z.int() }),
);

export type DatabaseRecord = z.infer<typeof DatabaseRecord>;
export type Identity = z.infer<typeof IdentityRecord>;
export type LogKey = z.infer<typeof KeyRecord>;
export type StoredToken = z.infer<typeof TokenRecord>;

export const RECORD_NAMES = {
  identity: 'identity',
  checkpoint: 'checkpoint',
  halted: 'halted',
  frozen: 'frozen',
  retired: 'retired',
  database: 'database',
  confirmedHead: 'confirmed-head',
  clockResets: 'clock-resets',
  rulesRequest: 'rules-request',
  indexProgress: 'index-progress',
  wrappedKey: (kid: string): string => `wrapped-key/${kid}`,
  signer: (kid: string): string => `signer/${kid}`,
  key: (generation: number): string => `key/${generation}`,
  token: (name: string): string => `token/${name}`,
};

export interface Records {
  identity: Identity;
  /** Oldest first. The last one signs. */
  keys: LogKey[];
  /** The URI of each key that an outside signer holds, by `kid`. */
  signers: Map<string, string>;
  tokens: Map<string, StoredToken>;
  isFrozen: boolean;
  halted?: z.infer<typeof StopRecord>;
  retired?: z.infer<typeof StopRecord>;
  database?: DatabaseRecord;
  /** A recent head that the synchronous replicas are known to have. */
  confirmedHead?: StoredHead;
  clockResets: ClockReset[];
  /** Every record as it is stored. */
  texts: Map<string, string>;
}

function parseRecord<T>(schema: z.ZodType<T>, name: string, text: string | undefined): T {
  try {
    return schema.parse(JSON.parse(text as string));
  } catch {
    throw damaged(`the record ${quote(name)} is missing or unreadable`);
  }
}

export function parseDatabaseRecord(text: string): DatabaseRecord {
  return parseRecord(DatabaseRecord, RECORD_NAMES.database, text);
}

function parseRecords(texts: Map<string, string>): Records {
  const parse = <T>(schema: z.ZodType<T>, name: string): T => parseRecord(schema, name, texts.get(name));
  const optional = <T>(schema: z.ZodType<T>, name: string): T | undefined =>
    texts.has(name) ? parse(schema, name) : undefined;
  const keys: LogKey[] = [];
  do keys.push(parse(KeyRecord, RECORD_NAMES.key(keys.length)));
  while (texts.has(RECORD_NAMES.key(keys.length)));
  const prefix = RECORD_NAMES.token('');
  const tokens = [...texts.keys()]
    .filter((name) => name.startsWith(prefix))
    .map((name) => [name.slice(prefix.length), parse(TokenRecord, name)] as const);
  const signers = keys.flatMap(({ kid }) => {
    const signer = optional(SignerRecord, RECORD_NAMES.signer(kid));
    return signer ? [[kid, signer.uri] as const] : [];
  });
  return {
    identity: parse(IdentityRecord, RECORD_NAMES.identity),
    keys,
    signers: new Map(signers),
    tokens: new Map(tokens),
    isFrozen: texts.has(RECORD_NAMES.frozen),
    halted: optional(StopRecord, RECORD_NAMES.halted),
    retired: optional(StopRecord, RECORD_NAMES.retired),
    database: optional(DatabaseRecord, RECORD_NAMES.database),
    confirmedHead: optional(HeadRecord, RECORD_NAMES.confirmedHead),
    clockResets: optional(ClockResetsRecord, RECORD_NAMES.clockResets) ?? [],
    texts,
  };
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
  clock: Clock = SYSTEM_CLOCK,
): Promise<boolean> {
  const isSwapped = await store.swapRecord(name, old, JSON.stringify(value));
  if (isSwapped) await clock.sleep(FRESH_MS + 5);
  return isSwapped;
}

/** Follows the records, which another process may change, without a query for each request. */
export class RecordCache {
  readonly #store: Pick<Store, 'records'>;
  readonly #clock: Clock;
  #last: Records | undefined;
  #reading: Promise<Records> | undefined;
  #expires = Number.NEGATIVE_INFINITY;

  constructor(store: Pick<Store, 'records'>, clock: Clock = SYSTEM_CLOCK) {
    this.#clock = clock;
    this.#store = store;
  }

  /** Gives the same object for as long as no record changes. */
  current(): Promise<Records> {
    const now = this.#clock.monotonic();
    if (!this.#reading || now >= this.#expires) {
      this.#expires = now + FRESH_MS;
      this.#reading = this.#read();
    }
    return this.#reading;
  }

  /** Makes the next call of `current` read the store, for a caller that knows of a change. */
  expire(): void {
    this.#reading = undefined;
  }

  /** Reads again at once if the key is unknown: another process may just have rotated, and signed. */
  async withKey(kid: string): Promise<Records> {
    if (!(await this.current()).keys.some((key) => key.kid === kid)) this.expire();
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
      this.#reading = undefined;
      throw error;
    }
  }
}
