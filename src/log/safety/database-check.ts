// A copy of a database holds the same heads as the original, so no guard can tell the two apart until both have signed.
// The log therefore records which database it signs on, in two places. The `database` record travels with every copy,
// and so gives the copy away. The keys folder has the same text, and so knows when the log has moved on without a
// database. Each change raises the record's generation. docs/scaling.md lists the cases.
import { TreeringError } from '../../errors.js';
import type { DatabaseInstance, Store } from '../../store/store.js';
import { type DatabaseRecord, parseDatabaseRecord, RECORD_NAMES } from '../records/records.js';
import type { Guards } from './guard-folder.js';
import { stoppedSigning } from './halt.js';
import type { RollbackCheck } from './rollback-check.js';

/** The database has changed in a way that could fork the log. Signing goes on once the operator confirms it. */
export class Unconfirmed extends TreeringError {
  readonly reason: string;

  constructor(doubt: string) {
    const reason = `${doubt}. If this database has every commit, and no other copy of it will be served, run "treering confirm-database". Otherwise serve it with --read-only`;
    super('halted', stoppedSigning(reason).message);
    this.reason = reason;
  }
}

/** The `database` record as the store has it, and as the keys folder has it. */
interface Texts {
  stored: string | undefined;
  remembered: string | undefined;
}

/** The folder is written after the store, so it is read first, or another server's change would look like a loss. */
async function readTexts(store: Store, guards: Guards): Promise<Texts> {
  const remembered = guards.readDatabaseRecord();
  return { remembered, stored: (await store.records()).get(RECORD_NAMES.database) };
}

function generationOf(text: string | undefined): number {
  return text === undefined ? 0 : parseDatabaseRecord(text).generation;
}

function isSame(a: DatabaseInstance | DatabaseRecord, b: DatabaseInstance): boolean {
  return (
    a.id === b.id && a.timeline === b.timeline && a.startedAt === b.startedAt && a.isSynchronous === b.isSynchronous
  );
}

/** Says why signing on this database could fork the log. Returns undefined after a restart or a safe failover. */
function doubtAbout(instance: DatabaseInstance, { stored, remembered }: Texts): string | undefined {
  const known = stored === undefined ? undefined : parseDatabaseRecord(stored);
  if (known && known.id !== instance.id) return 'this database is a copy or a restore of the one that the log signs on';
  if (known && instance.timeline < known.timeline) return 'this database has gone back to an earlier timeline';
  if (known && instance.timeline > known.timeline && !known.isSynchronous)
    return 'this database was promoted or recovered while commits waited for no replica, so it may have lost some';
  if (remembered !== stored && generationOf(remembered) >= generationOf(stored))
    return 'the keys folder has been used with another copy of this database, or with a later state of it';
}

/** Throws `Unconfirmed` if the log may not sign on this database. It changes nothing. */
export async function expectKnownDatabase(store: Store, guards: Guards): Promise<void> {
  const texts = await readTexts(store, guards);
  const doubt = doubtAbout(await store.instance(), texts);
  if (doubt) throw new Unconfirmed(doubt);
}

/** Makes this database the one that the log signs on, whatever the doubts. Servers on any other copy then stop. */
export async function claimDatabase(store: Store, guards: Guards): Promise<void> {
  const texts = await readTexts(store, guards);
  await writeRecord(store, guards, texts, nextRecord(await store.instance(), texts));
}

function nextRecord({ id, timeline, startedAt, isSynchronous }: DatabaseInstance, texts: Texts): string {
  const generation = Math.max(generationOf(texts.stored), generationOf(texts.remembered)) + 1;
  return JSON.stringify({ generation, id, timeline, startedAt, isSynchronous } satisfies DatabaseRecord);
}

/** The record is written even if it is the same, because only a confirmed write shows that the replicas have it. */
async function writeRecord(store: Store, guards: Guards, { stored, remembered }: Texts, text: string): Promise<void> {
  const isStored = await store.swapRecord(RECORD_NAMES.database, stored, text);
  if (!isStored || ![remembered, text].includes(guards.readDatabaseRecord())) throw new Overtaken();
  guards.writeDatabaseRecord(text);
}

class Overtaken extends TreeringError {
  constructor() {
    super('unavailable', 'the database has changed, and is being checked; try again shortly');
  }
}

/** Decides, for a running server, whether the log may sign on the database that it is connected to. */
export class DatabaseCheck {
  readonly #store: Store;
  readonly #guards: Guards;
  readonly #rollbackCheck: RollbackCheck;
  #approved: { instance: DatabaseInstance; text: string | undefined } | undefined;

  constructor(store: Store, guards: Guards, rollbackCheck: RollbackCheck) {
    this.#store = store;
    this.#guards = guards;
    this.#rollbackCheck = rollbackCheck;
  }

  /** Throws `Rollback` or `Unconfirmed` unless the log may sign. It sends no query while nothing changes. */
  async approve(instance: DatabaseInstance): Promise<void> {
    if (this.#approved && isSame(this.#approved.instance, instance) && this.#isFolderUnchanged()) return;
    this.#approved = undefined;
    // Servers that share a database all notice a change at once. Those that lose the race find the winner's record.
    await this.#examine(instance).catch((error) =>
      error instanceof Overtaken ? this.#examine(instance) : Promise.reject(error),
    );
  }

  /**
   * Throws if another server has taken the keys folder to another database since `approve`. Call it between writing a
   * head to the guards and showing it. The other server writes the folder and then reads the guards, so at least one
   * of the two notices the other.
   */
  expectStillApproved(): void {
    if (!this.#approved || !this.#isFolderUnchanged()) throw new Overtaken();
  }

  #isFolderUnchanged(): boolean {
    // A log that has only ever been in SQLite has no record, and its commits need not look for one.
    return this.#approved?.text === undefined || this.#approved.text === this.#guards.readDatabaseRecord();
  }

  async #examine(instance: DatabaseInstance): Promise<void> {
    // A proven loss comes first: it marks the database for every server, and no confirmation can undo it.
    await this.#rollbackCheck.run();
    const texts = await readTexts(this.#store, this.#guards);
    const doubt = doubtAbout(instance, texts);
    if (doubt) throw new Unconfirmed(doubt);

    const { stored, remembered } = texts;
    const isCurrent = stored === undefined ? !this.#store.isShared : isSame(parseDatabaseRecord(stored), instance);
    const text = isCurrent ? stored : nextRecord(instance, texts);
    if (text !== undefined && text !== remembered) await writeRecord(this.#store, this.#guards, texts, text);
    // A server on another copy may have shown a head just before the folder was written.
    if (text !== undefined) await this.#rollbackCheck.run();
    this.#approved = { instance, text };
  }
}
