// Holds new entries to the rules. Signatures and a schema are slow to check, so they are judged outside the commit lock,
// and that verdict counts only if the commit finds the same rules in force. Otherwise the entries are judged again.
import { about, messageOf, TreeringError } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { checkKeyLimit } from '../../formats/rules/indexes.js';
import type { Clock } from '../../io/clock.js';
import { SchemaChecker } from '../../io/schema-checker.js';
import { ThreadCalls } from '../../io/thread-calls.js';
import { pack, unpack } from '../../store/store.js';
import type { History } from '../history.js';
import type { Tree } from '../tree/tree.js';
import type { RulesInForce } from './notices.js';
import { checkOwners, type OwnerAnswer, type OwnerRequest } from './owner-check.js';

/** So few entries are checked against the owners sooner than another thread could answer. */
const MAX_ENTRIES_WITHOUT_THREAD = 4;
/** Under the commit lock an entry may have to be parsed, so that work yields after this many bytes. */
const BYTES_PER_DECISION_STEP = 1024 * 1024;

/** Entries that are taken all or none. */
export interface Submission {
  entries: readonly Uint8Array[];
  hashes: Uint8Array[];
  verdict: Verdict | undefined;
}

interface Refusal {
  /** The entry's position in its submission, from 0 */
  position: number;
  error: TreeringError;
}

interface Verdict {
  /** The leaf index of the notice whose rules the entries were judged by */
  rulesAt: number;
  refusal?: Refusal | undefined;
  /** Why the entries could not be judged */
  failure?: TreeringError;
  /** By position, the leaf hash of the twin of each owner's entry that has one. See `twinOf`. */
  twins: Map<number, Uint8Array>;
}

interface Candidate {
  position: number;
  entry: Uint8Array;
}

/** `unjudged` means that the submission needs a verdict by the rules in force. An error is its refusal. */
type Outcome = 'admitted' | 'unjudged' | TreeringError;

export function needsVerdict(rules: RulesInForce | undefined, { entries, verdict }: Submission): boolean {
  if (!rules || entries.length === 0 || verdict?.rulesAt === rules.leafIndex) return false;
  return rules.owners.length > 0 || rules.schema !== undefined;
}

/** An entry that the log holds is never refused. So sending it again stays safe, although the rules have changed. */
export class Admission {
  readonly #history: History;
  readonly #clock: Clock;
  readonly #schemas = new SchemaChecker();
  readonly #ownerThread = new ThreadCalls<OwnerRequest, OwnerAnswer>('#owner-thread');

  constructor(history: History, clock: Clock) {
    this.#history = history;
    this.#clock = clock;
  }

  /** Finds the first entry that the owners or the schema refuse. It runs outside the commit lock, and never rejects. */
  async judge(rules: RulesInForce, { entries, hashes }: Submission): Promise<Verdict> {
    const { leafIndex: rulesAt, owners, schema } = rules;
    const twins = new Map<number, Uint8Array>();
    try {
      const { tree } = this.#history.current;
      const candidates: Candidate[] = [];
      for (const [position, entry] of entries.entries())
        if (!this.#history.mayHold(hashes[position]) || !(await this.#holds(hashes[position], tree)))
          candidates.push({ position, entry });
      const notOwner = owners.length > 0 ? await this.#checkOwners(rules, candidates, twins) : undefined;
      const earlier = notOwner ? candidates.filter(({ position }) => position < notOwner.position) : candidates;
      const misfit = schema !== undefined && earlier.length > 0 ? await this.#checkSchema(schema, earlier) : undefined;
      return { rulesAt, refusal: misfit ?? notOwner, twins };
    } catch (error) {
      const message = `the entries could not be checked against the rules (${messageOf(error)}); try again shortly`;
      return { rulesAt, failure: new TreeringError('unavailable', message, { cause: error }), twins };
    }
  }

  /** Decides on the submissions of one commit. It runs under the lock, where `rules` and `tree` are exact. */
  async decide(rules: RulesInForce, tree: Tree, submissions: readonly Submission[]): Promise<Outcome[]> {
    const commit = { rules, tree, twins: new Set<string>(), unyielded: 0 };
    const outcomes: Outcome[] = [];
    for (const submission of submissions)
      outcomes.push(needsVerdict(rules, submission) ? 'unjudged' : await this.#decideOn(submission, commit));
    return outcomes;
  }

  /** `commit.twins` has the twins of the entries that this commit has admitted so far. */
  async #decideOn(
    { entries, hashes, verdict: given }: Submission,
    commit: { rules: RulesInForce; tree: Tree; twins: Set<string>; unyielded: number },
  ): Promise<Outcome> {
    const { rules, tree } = commit;
    const verdict = given?.rulesAt === rules.leafIndex ? given : undefined;
    const named = ({ position, error }: Refusal): TreeringError =>
      entries.length > 1 ? (about(`entry ${position + 1}`, error) as TreeringError) : error;
    if (verdict?.failure) return verdict.failure;
    // Another request may have added the refused entry since, just before the rules changed.
    if (verdict?.refusal)
      return (await this.#holds(hashes[verdict.refusal.position], tree)) ? 'unjudged' : named(verdict.refusal);

    const twins = new Set<string>();
    for (const [position, entry] of entries.entries()) {
      commit.unyielded += entry.length;
      if (commit.unyielded > BYTES_PER_DECISION_STEP) {
        commit.unyielded = 0;
        await this.#clock.letOthersRun();
      }
      let error = keyLimitError(rules, entry);
      const twin = verdict?.twins.get(position);
      if (twin) {
        const hash = toHex(hashes[position]);
        const twinAt = this.#history.mayHold(twin) ? await this.#history.find(twin, tree) : undefined;
        if (twinAt !== undefined || twins.has(hash) || commit.twins.has(hash)) error ??= replayed(twinAt);
        twins.add(toHex(twin));
      }
      if (error && !(await this.#holds(hashes[position], tree))) return named({ position, error });
    }
    for (const twin of twins) commit.twins.add(twin);
    return 'admitted';
  }

  async #holds(leafHash: Uint8Array, tree: Tree): Promise<boolean> {
    return (await this.#history.find(leafHash, tree)) !== undefined;
  }

  async close(): Promise<void> {
    await Promise.all([this.#schemas.close(), this.#ownerThread.close()]);
  }

  /** Fills in `twins` for the candidates before the first that is refused. */
  async #checkOwners(
    rules: RulesInForce,
    candidates: Candidate[],
    twins: Verdict['twins'],
  ): Promise<Refusal | undefined> {
    const entries = candidates.map(({ entry }) => entry);
    const answer = await (entries.length <= MAX_ENTRIES_WITHOUT_THREAD
      ? checkOwners(rules.owners, entries)
      : this.#ownerThread.call({ owners: JSON.stringify(rules.json.owners), entries: pack(entries) }));
    const passed = unpack(answer.twins);
    for (const [i, twin] of passed.entries()) if (twin.length > 0) twins.set(candidates[i].position, twin);
    if (answer.problem === undefined) return;
    return { position: candidates[passed.length].position, error: new TreeringError('not_owner', answer.problem) };
  }

  async #checkSchema(schema: string, candidates: Candidate[]): Promise<Refusal | undefined> {
    const entries = candidates.map(({ entry }) => entry);
    const { passed, violation, undecided, unusable } = await this.#schemas.check(schema, entries);
    if (unusable) throw new Error(`the schema cannot be used: ${unusable}`);
    if (passed === entries.length) return;
    const problem = violation
      ? `the entry does not fit the log's schema: ${violation}`
      : `the entry cannot be checked against the log's schema: ${undecided}`;
    return { position: candidates[passed].position, error: new TreeringError('schema_violation', problem) };
  }
}

function keyLimitError({ indexes }: RulesInForce, entry: Uint8Array): TreeringError | undefined {
  try {
    checkKeyLimit(indexes, entry);
  } catch (error) {
    return error as TreeringError;
  }
}

function replayed(twinAt: number | undefined): TreeringError {
  const twin = twinAt === undefined ? 'an entry that is being added' : `the one at index ${twinAt}`;
  return new TreeringError(
    'not_owner',
    `the entry is a copy of ${twin}, with the other form (r, n − s) of the same signature; send it as its owner signed it`,
  );
}
