// Puts the parts of a log together, once its store and its folder are open. Nothing here touches a file or a socket
// except through those parts, so the fault simulation starts its logs with the same code.
import { TreeringError } from '../../errors.js';
import type { Sign } from '../../formats/hcs27/jws.js';
import { type Clock, within } from '../../io/clock.js';
import { SignerOutage } from '../../io/signers/service.js';
import type { Logger } from '../../logger.js';
import type { Store, StoredHead } from '../../store/store.js';
import { History } from '../history.js';
import { Checkpoints } from '../keys/checkpoints.js';
import { type FindSigner, Keyring } from '../keys/keyring.js';
import type { LeafIndexOptions } from '../leaf-index/leaf-index.js';
import { Log } from '../log.js';
import { type IndexStorage, MemoryStorage } from '../lookup/storage.js';
import { type Identity, RecordCache } from '../records/records.js';
import { Notices } from '../rules/notices.js';
import { durableHead } from '../safety/durable-head.js';
import type { Guards } from '../safety/guard-folder.js';
import { Halt, RECOVERY_ADVICE, Rollback } from '../safety/halt.js';
import { asRefusal, refusalToSign, type Safety, safetyOf } from '../safety/safety.js';
import { SigningClock } from '../safety/signing-clock.js';
import { type Witnesses, Witnessing } from '../safety/witnessing.js';
import { readSnapshot } from '../tree/snapshot.js';
import { tileSourceOf } from '../tree/tree.js';

/** A start waits this long for its first upkeep, which may have to sign and so may wait for a replica. */
const FIRST_UPKEEP_MS = 5000;

/** What only a log that signs needs. */
export interface Writer {
  findSigner: FindSigner;
  noteSigner(identity: Identity): Promise<Sign | undefined>;
  guards: Guards;
  /** Whether the operator vouches for the database although a guard is missing. */
  newGuard?: boolean;
  witnesses?: Witnesses;
  keepsDuplicates?: boolean;
}

export interface StartOptions {
  store: Store;
  clock: Clock;
  logger: Logger;
  /** `writer` is undefined when the log is opened read-only. */
  writer: Writer | undefined;
  /** Default: in memory, on this thread. */
  indexStorage?: IndexStorage;
  /** Default: in memory. */
  leafIndex?: LeafIndexOptions;
  /** Gives up the data folder. It is called last, when the log closes. */
  release(): void;
}

export async function startLog(options: StartOptions): Promise<Log> {
  const { store, clock, logger, writer, indexStorage = new MemoryStorage(), leafIndex, release } = options;
  const signingClock = new SigningClock(clock, logger);
  const records = new RecordCache(store, clock);
  const { identity } = await records.current();
  const keyring = new Keyring(records, writer?.findSigner);
  // While an outside signer is down, the log serves reads, and its upkeep tries again.
  if (writer) await keyring.signingKey().catch((error) => error instanceof SignerOutage || Promise.reject(error));
  const signNote = await writer?.noteSigner(identity);
  const halt = new Halt(store, logger);
  const safety = writer && safetyOf(store, records, keyring, writer.guards);
  const base = { store, clock, logger, records, identity, keyring, halt, safety };

  const { head, guardedAt } = await checkDatabase(base, writer?.newGuard).catch((error) => markAndRefuse(error, halt));
  const source = tileSourceOf(store);
  const snapshot = await readSnapshot(source, keyring, head);
  // The database may be a copy that lacks only later signatures of the same tree. Time must still not go back.
  snapshot.head.timestamp = Math.max(snapshot.head.timestamp, guardedAt);
  let history: History | undefined;
  try {
    writer?.guards.open(head.signature, logger);
    history = await History.from(snapshot, { ...base, source, leafIndex });
    const isWitnessed = writer?.witnesses !== undefined;
    const checkpoints = new Checkpoints({ ...base, history, signNote, isWitnessed });
    const witnessing = writer?.witnesses && new Witnessing(writer.witnesses, { ...base, history, checkpoints });
    // After a restore of the whole data folder, only the witnesses know that the log has signed more.
    await witnessing?.hear();
    // Even reads must not begin: the restored database may hold a signed head of another history that nobody has seen.
    if (halt.reason) throw asRefusal(halt.reason);
    const keepsDuplicates = writer?.keepsDuplicates ?? false;
    const notices = new Notices(store, keyring);
    const log = new Log({
      ...base,
      notices,
      indexStorage,
      history,
      checkpoints,
      witnessing,
      signingClock,
      keepsDuplicates,
      release,
    });
    witnessing?.start();
    await within(clock, FIRST_UPKEEP_MS, log.keepUp());
    return log;
  } catch (error) {
    await history?.close();
    writer?.guards.close();
    throw error;
  }
}

/** Returns the head to start from, and the latest time at which a guard saw that tree signed. */
async function checkDatabase(
  { store, records, safety }: { store: Store; records: RecordCache; safety?: Safety },
  newGuard = false,
): Promise<{ head: StoredHead; guardedAt: number }> {
  const { halted, retired, confirmedHead } = await records.current();
  if (safety && halted) throw refusalToSign(`${halted.reason}. ${RECOVERY_ADVICE}`);
  if (safety && retired)
    throw new TreeringError('cannot_open', `refusing to sign with this database: ${retired.reason}`);
  const guarded = (await safety?.rollbackCheck.run()) ?? [];
  const missing = newGuard ? undefined : safety?.guards.missing();
  if (missing) {
    throw refusalToSign(
      `the guard ${missing} is missing, so it cannot show that the database is the newest copy. If you are sure that it is, start once with --new-guard. If not, serve it with --read-only and start a new log`,
    );
  }

  let head: StoredHead;
  try {
    await safety?.databaseCheck.approve(await store.instance());
    head = await durableHead(store, records);
  } catch (error) {
    // While the synchronous replica is down, the log starts from the last confirmed head. Its upkeep tries again.
    if (!confirmedHead || !(error instanceof TreeringError) || error.code !== 'unavailable') throw error;
    head = confirmedHead;
  }
  const times = guarded.filter(({ treeSize }) => Number(treeSize) === head.treeSize).map(({ timestamp }) => timestamp);
  return { head, guardedAt: Math.max(0, ...times) };
}

/** A server that refuses to start because of a rollback marks the database first, so that no other server signs. */
async function markAndRefuse(error: unknown, halt: Halt): Promise<never> {
  const refusal = asRefusal(error);
  if (error instanceof Rollback) {
    halt.raise(error);
    await halt.record().catch(() => {
      (refusal as Error).message += '. The database could not be marked, so stop its other servers by hand';
    });
  }
  throw refusal;
}
