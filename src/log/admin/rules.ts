// Sets and shows the rules of a stored log. Only a writing server can sign a notice, so a command asks the one that is
// running, or else opens the log itself for as long as it takes.
import { setTimeout as sleep } from 'node:timers/promises';
import { TreeringError } from '../../errors.js';
import { decodeUtf8 } from '../../formats/json/text.js';
import type { RulesAnswer } from '../../formats/rules/lookup.js';
import type { CheckedRules } from '../../formats/rules/rules.js';
import { expectUsableSchema } from '../../io/schema-checker.js';
import { NOTICES_RECORD, type Store } from '../../store/store.js';
import { Keyring } from '../keys/keyring.js';
import type { Log } from '../log.js';
import { RECORD_NAMES, RecordCache } from '../records/records.js';
import { type NoticedIndex, Notices, proveNotice, type RulesInForce } from '../rules/notices.js';
import { readIndexProgress, sameRules } from '../rules/rules-request.js';
import { durableHead } from '../safety/durable-head.js';
import { readSnapshot, type Snapshot } from '../tree/snapshot.js';
import { tileSourceOf } from '../tree/tree.js';
import { isInUse, NO_SERVER_MS, openAsWriter } from './own-writer.js';
import { type StoredLog, withStore } from './stored-log.js';

const { rulesRequest: REQUEST, indexProgress: PROGRESS } = RECORD_NAMES;
const POLL_MS = 50;
/** A command gives up on a server that has not stirred for this long: to take up the rules, and to index the log. */
const PATIENCE_MS = { request: 10_000, index: 30_000 };

/** Is told what share of the index has been built. */
export type BuildProgress = (done: number) => void;

interface State {
  texts: Map<string, string>;
  snapshot: Snapshot;
  rules: RulesInForce | undefined;
  index: NoticedIndex | undefined;
}

async function readState(store: Store): Promise<State> {
  const records = new RecordCache(store);
  const keyring = new Keyring(records);
  const notices = new Notices(store, keyring);
  // The records are read before the head, so that the tree has every notice that they list.
  const { texts } = await records.current();
  const snapshot = await readSnapshot(tileSourceOf(store), keyring, await durableHead(store, records));
  const record = texts.get(NOTICES_RECORD);
  const [rules, index] = [await notices.rules(record, snapshot.tree), await notices.index(record, snapshot.tree)];
  return { texts, snapshot, rules, index };
}

export function readStoredRules(stored: StoredLog): Promise<RulesAnswer | undefined> {
  return withStore(stored, 'read', async (store) => {
    const { rules, snapshot } = await readState(store);
    return rules && { notice: rules.notice, noticeProof: await proveNotice(rules.leafIndex, snapshot) };
  });
}

/** Sets a log's rules unless it has them, and waits until its index can answer lookups. */
export async function setStoredRules(
  stored: StoredLog,
  wanted: CheckedRules,
  progress?: BuildProgress,
): Promise<{ isChanged: boolean; leafIndex: number }> {
  if (wanted.schema !== undefined) await expectUsableSchema(wanted.schema);
  return withWriter(stored, progress, async (store, waitFor) => {
    let state = await readState(store);
    const isChanged = !sameRules(wanted, state.rules);
    // A request that an interrupted command has left must not be carried out after this one.
    const request = isChanged ? decodeUtf8(wanted.canonical) : undefined;
    const old = state.texts.get(REQUEST);
    if (isChanged && state.texts.has(RECORD_NAMES.frozen))
      throw new TreeringError('read_only', 'this log is frozen, so its rules cannot change');
    if (old !== request && !(await store.swapRecord(REQUEST, old, request))) throw overtaken();
    if (isChanged) {
      const failure = await waitFor('request', ({ texts }) => texts.get(REQUEST) !== request).then(
        () => overtaken(),
        async (error) => {
          await store.swapRecord(REQUEST, request, undefined);
          // This waits for a commit that began before the request was withdrawn.
          await store.withCommitLock(async () => {});
          return error;
        },
      );
      state = await readState(store);
      if (!sameRules(wanted, state.rules)) throw failure;
    }
    const { leafIndex } = state.rules as RulesInForce;
    await waitFor('index', ({ rules, index }) => !rules?.indexes.length || (index?.covers ?? 0) > leafIndex);
    return { isChanged, leafIndex };
  });
}

/** Waits until the last entry of a frozen log is an index notice that covers all the others, if the log has indexes. */
export function finishIndex(stored: StoredLog, progress?: BuildProgress): Promise<void> {
  return withWriter(stored, progress, (_store, waitFor) =>
    waitFor(
      'index',
      ({ rules, index, snapshot }) =>
        !rules?.indexes.length || (index?.covers === snapshot.tree.size && index.kid === snapshot.head.kid),
    ),
  );
}

function overtaken(): TreeringError {
  return new TreeringError('conflict', 'other rules were set at the same time; see "treering rules show"');
}

type WaitFor = (what: keyof typeof PATIENCE_MS, isDone: (state: State) => boolean) => Promise<void>;

/** Calls `work` with a way to wait for the log's writer. If no server is running, that opens the log in this process. */
function withWriter<T>(
  stored: StoredLog,
  progress: BuildProgress | undefined,
  work: (store: Store, waitFor: WaitFor) => Promise<T>,
): Promise<T> {
  return withStore(stored, 'write', async (store, folder) => {
    let own: Log | undefined;
    let hasSeenServer = false;
    const waitFor: WaitFor = async (what, isDone) => {
      let last: { sign: string; at: number } | undefined;
      for (let state = await readState(store); !isDone(state); state = await readState(store)) {
        const { built, problem, beat } = readIndexProgress(state.texts.get(PROGRESS));
        if (built !== undefined) progress?.(built);
        const sign = `${state.texts.get(NOTICES_RECORD)} ${problem === undefined && beat}`;
        hasSeenServer ||= store.isShared ? last !== undefined && sign !== last.sign : isInUse(folder);
        if (sign !== last?.sign) last = { sign, at: performance.now() };
        const silentMs = performance.now() - last.at;
        // A server that was seen and has gone may be restarting, and must not find its place taken.
        if (!own && !hasSeenServer && (!store.isShared || silentMs > NO_SERVER_MS)) {
          own = await openAsWriter(stored);
          last.at = performance.now();
        } else if (silentMs > PATIENCE_MS[what]) {
          throw gaveUp(what, own?.status.problem?.message ?? problem);
        }
        await sleep(POLL_MS);
      }
      hasSeenServer ||= last !== undefined;
    };
    return work(store, waitFor).finally(() => own?.close());
  });
}

function gaveUp(what: keyof typeof PATIENCE_MS, problem: string | undefined): TreeringError {
  const message =
    what === 'request'
      ? `the server did not take up the rules, so nothing has changed: ${problem ?? 'it may be of a release that does not know rules, or unable to sign'}`
      : `the change is made, but the index is not advancing: ${problem ?? "the server's log may say why"}`;
  return new TreeringError('unavailable', message);
}
