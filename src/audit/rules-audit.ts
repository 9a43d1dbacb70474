// The audit's check that each entry keeps to the owners, and if asked to the schema, of the last rules before it.
import { z } from 'zod';
import type { SizedRoot } from '../client/compare.js';
import type { Pages } from '../client/pages.js';
import { TreeringError, VerificationError } from '../errors.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { type EntrySignature, readSignature, twinOf } from '../formats/rules/entry-signature.js';
import { parseEntry } from '../formats/rules/indexes.js';
import { ownershipOf } from '../formats/rules/owners.js';
import { type CheckedRules, readRules } from '../formats/rules/rules.js';
import { SchemaBudget, SchemaChecker } from '../io/schema-checker.js';
import { verifyNatively } from '../native/signatures.js';
import { describeDoubt } from '../verify/index-replay.js';
import { Undecided } from './finding.js';
import type { Follower } from './follower.js';
import { type FoundNotice, mayBeNotice, noticesIn } from './notices.js';
import { SignedEntries, SignedEntriesMark } from './signed-entries.js';

const SIGNATURE_MEMBER = Buffer.from('"signature":"');
const Index = z.number().int().nonnegative();

const Position = z.object({
  /** Every entry before this index has been checked. */
  checked: Index,
  /** The last rules notice before `checked` */
  notice: z.object({ leafIndex: Index, rules: z.unknown() }).optional(),
  /** An entry since that notice that may be another, under a key that is not at hand */
  doubtful: Index.optional(),
  /** If there ever was such an entry, the ids of the keys that were at hand. With other keys the check starts over. */
  doubtedWith: z.string().optional(),
  /** Whether some entry has passed without being checked against its schema */
  skippedSchema: z.boolean().optional(),
});
export const RulesProgress = Position.extend({ signedEntries: SignedEntriesMark });
type RulesProgress = z.infer<typeof RulesProgress>;

export class RulesAudit {
  /** How many entries this run has found signed by their owners. */
  signed = 0;
  /** How many entries this run has found to fit a schema. */
  fitting = 0;
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #folder: string | undefined;
  readonly #schemas: SchemaChecker | undefined;
  readonly #budget = new SchemaBudget();
  #position: z.infer<typeof Position>;
  #seen: SignedEntries;
  #rules: CheckedRules | undefined;
  /** True while an older release's run has read entries without looking for rules, and nothing hints at any. */
  #isWaiting: boolean;

  /** `from` is where the audit resumes. */
  constructor(
    follower: Follower,
    pages: Pages,
    { known, from, folder }: { known: RulesProgress | undefined; from: number; folder: string | undefined },
    checksSchema: boolean,
  ) {
    this.#follower = follower;
    this.#pages = pages;
    this.#folder = folder;
    this.#schemas = checksSchema ? new SchemaChecker() : undefined;
    this.#isWaiting = !known && from > 0;
    const seen =
      known && !(checksSchema && known.skippedSchema) ? SignedEntries.load(folder, known.signedEntries) : undefined;
    this.#position = seen ? Position.parse(known) : { checked: 0 };
    this.#seen = seen ?? new SignedEntries(folder);
  }

  get warnings(): string[] {
    const { doubtful, skippedSchema } = this.#position;
    return [
      ...(doubtful === undefined ? [] : [`${describeDoubt(doubtful)}, so its rules were not applied`]),
      ...(skippedSchema ? ['entries were not checked against the schema, which --schema does'] : []),
    ];
  }

  /** Checks what earlier runs have left unchecked, up to a tree that is proved to be in the log's history. */
  async catchUp(tree: SizedRoot): Promise<void> {
    if (this.#isWaiting)
      this.#isWaiting = (await this.#follower.transport.request('v1/rules', { accept: [404] })).status === 404;
    if (this.#position.doubtedWith !== undefined && this.#position.doubtedWith !== (await this.#keyIds())) {
      this.#position = { checked: 0 };
      this.#seen = new SignedEntries(this.#folder);
    }
    await this.#readUpTo(tree, Number(tree.treeSize));
  }

  /** Checks a page of entries that are proved to be in `tree`. */
  async addPage(tree: SizedRoot, start: number, entries: Uint8Array[]): Promise<void> {
    this.#isWaiting &&= !entries.some(mayBeNotice);
    await this.#readUpTo(tree, start);
    if (!this.#isWaiting) await this.#checkPage(entries.slice(this.#position.checked - start));
  }

  progress(): RulesProgress | undefined {
    return this.#isWaiting ? undefined : { ...this.#position, signedEntries: this.#seen.save() };
  }

  async close(): Promise<void> {
    await this.#schemas?.close();
  }

  async #readUpTo(tree: SizedRoot, end: number): Promise<void> {
    while (!this.#isWaiting && this.#position.checked < end) {
      const { checked } = this.#position;
      await this.#checkPage(await this.#pages.verifiedEntries(tree, BigInt(checked), BigInt(end - checked)));
    }
  }

  async #checkPage(entries: Uint8Array[]): Promise<void> {
    const start = this.#position.checked;
    for (const notice of await noticesIn(this.#follower, start, entries)) {
      await this.#checkRun(entries.slice(this.#position.checked - start, notice.leafIndex - start));
      await this.#take(notice);
    }
    await this.#checkRun(entries.slice(this.#position.checked - start));
  }

  /** A doubtful entry is left to be checked with the ordinary ones that follow it. */
  async #take({ kind, leafIndex, entry }: FoundNotice): Promise<void> {
    if (kind === 'doubtful') {
      this.#position.doubtful ??= leafIndex;
      this.#position.doubtedWith = await this.#keyIds();
      return;
    }
    this.#position.checked++;
    if (entry.rules === undefined) return;
    this.#position = { ...this.#position, notice: { leafIndex, rules: entry.rules }, doubtful: undefined };
    this.#rules = undefined;
  }

  /** Checks the next entries, none of which is a notice. */
  async #checkRun(entries: Uint8Array[]): Promise<void> {
    if (entries.length === 0) return;
    const { owners = [], schema } = this.#rulesInForce() ?? {};
    const start = this.#position.checked;
    // An entry that nobody owns yet is remembered too, since a copy of it may come when somebody does.
    const parsed = entries.map((bytes) =>
      owners.length > 0 || Buffer.prototype.indexOf.call(bytes, SIGNATURE_MEMBER) >= 0 ? parseEntry(bytes) : undefined,
    );
    const ownerships = await Promise.all(
      parsed.map((entry) => (isJsonObject(entry) ? ownershipOf(owners, entry, verifyNatively) : undefined)),
    );
    for (const [i, ownership] of ownerships.entries()) {
      if (!ownership) continue;
      if (ownership.kind === 'refused') throw this.#breach('owner', start + i, ownership.problem);
      const entry = parsed[i] as JsonObject;
      const signature = ownership.kind === 'signed' ? ownership.signature : readSignature(entry);
      if (typeof signature === 'string') continue;
      const first = this.#seen.add(sharedHash(entries[i], entry, signature), start + i);
      if (ownership.kind !== 'signed') continue;
      if (first < start + i)
        throw this.#breach('owner', start + i, `it replays entry ${first}, whose content and signature it has`);
      this.signed++;
    }
    if (schema !== undefined) await this.#checkSchema(schema, entries);
    this.#position.checked = start + entries.length;
  }

  async #checkSchema(schema: string, entries: Uint8Array[]): Promise<void> {
    if (!this.#schemas) {
      this.#position.skippedSchema = true;
      return;
    }
    const { passed, violation, undecided, unusable } = await this.#schemas.check(schema, entries, this.#budget);
    this.fitting += passed;
    this.#position.checked += passed;
    if (passed === entries.length) return;
    const { checked, notice } = this.#position;
    if (violation) throw this.#breach('schema', checked, violation);
    const problem = `entry ${checked} cannot be checked against the schema of entry ${notice?.leafIndex}`;
    throw new Undecided(`${problem}: ${undecided ?? unusable}`);
  }

  #rulesInForce(): CheckedRules | undefined {
    const { notice } = this.#position;
    try {
      this.#rules ??= notice && readRules(JSON.stringify(notice.rules));
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      throw new Undecided(`the rules of entry ${notice?.leafIndex} may be of a newer release: ${error.message}`);
    }
    return this.#rules;
  }

  #breach(step: 'owner' | 'schema', leafIndex: number, problem: string): TreeringError {
    const { notice, doubtful } = this.#position;
    const breach = `entry ${leafIndex} breaks the rules of entry ${notice?.leafIndex}: ${problem}`;
    return doubtful === undefined
      ? new VerificationError(step, breach)
      : new Undecided(`${breach}; but ${describeDoubt(doubtful)}`);
  }

  async #keyIds(): Promise<string> {
    return [...(await this.#follower.keys.keySet()).keys()].sort().join(' ');
  }
}

/** A hash that is the same for an entry and for its twin. */
function sharedHash(bytes: Uint8Array, entry: JsonObject, signature: EntrySignature): Uint8Array {
  const twin = twinOf(entry, signature);
  return hashLeaf(twin && Buffer.compare(twin, bytes) < 0 ? twin : bytes);
}
