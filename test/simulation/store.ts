import { TreeringError } from '../../src/errors.js';
import { unpack } from '../../src/store/store.js';

const READ_MS = 4000;
const COMMIT_MS = 20_000;

const unavailable = (reason) => new TreeringError('unavailable', reason);

/** The `Store` of one process, which talks to a simulated database over a network that may fail. */
export class SimulatedStore {
  warnings = [];
  #world;
  #process;
  #address;
  #isWriter;

  /** `address()` gives the database that a new connection reaches. */
  constructor(world, process, address, isWriter) {
    [this.#world, this.#process, this.#address, this.#isWriter] = [world, process, address, isWriter];
    this.isShared = world.setup.store !== 'sqlite';
  }

  instance() {
    return this.#read(({ instance }) => this.#instanceOf(instance));
  }

  async withCommitLock(work) {
    const database = this.#address();
    const session = { database, run: database.run, isCommitting: false };
    const end = () => database.unlock(session);
    this.#process.onKill.add(end);
    try {
      const lock = await this.#call(COMMIT_MS, session, (reply) => {
        const grant = () =>
          reply({
            session,
            instance: this.#instanceOf(database.instance),
            latest: this.isShared ? latestIn(database) : undefined,
            notices: database.state.records.get('notices'),
          });
        if (this.isShared) database.lock(session, grant);
        else grant();
      });
      return await work(lock);
    } finally {
      this.#process.onKill.delete(end);
      end();
    }
  }

  commit(commit, lock) {
    if (!lock) return this.withCommitLock((taken) => this.commit(commit, taken));
    const { session } = lock;
    return this.#call(COMMIT_MS, session, (reply, database) => {
      if (this.isShared && !database.holdsLock(session)) throw unavailable('the session has ended');
      const { treeSize } = database.state.latest;
      if (treeSize !== commit.previousSize)
        throw new Error(`expected to extend size ${commit.previousSize}, but the store has ${treeSize}`);
      const apply = (state) => withCommit(state, commit);
      this.#world.observer.learnOf(apply(database.state));
      session.isCommitting = true;
      database.commit(apply, (isConfirmed) => {
        session.isCommitting = false;
        database.unlock(session);
        for (const { store, notify } of database.listeners) if (store !== this) notify();
        reply(undefined, isConfirmed);
      });
    });
  }

  onCommit(listener) {
    const entry = { store: this, notify: () => this.#process.after(1, listener) };
    const { listeners } = this.#address();
    if (this.isShared && this.#isWriter) listeners.add(entry);
    return () => listeners.delete(entry);
  }

  latestHead() {
    return this.#read(latestIn);
  }

  confirmLatestHead() {
    return this.#call(READ_MS, undefined, (reply, database) => {
      const { latest } = database.state;
      if (database.primary) reply(undefined);
      else
        database.commit(
          (state) => state,
          (isConfirmed) => reply(latest, isConfirmed),
        );
    });
  }

  heads(treeSize, limit) {
    return this.#read(({ state }) =>
      state.heads
        .filter((head) => head.treeSize <= treeSize)
        .reverse()
        .slice(0, limit),
    );
  }

  firstHeadFrom(treeSize) {
    return this.#read(({ state }) => state.heads.find((head) => head.treeSize >= treeSize));
  }

  entries(start, count) {
    return this.#read(({ state }) => state.entries.slice(start, start + count));
  }

  tiles(tier, index, count) {
    return this.#read(({ state }) =>
      Buffer.concat(Array.from({ length: count }, (_, i) => state.tiles.get(`${tier}/${index + i}`) ?? Buffer.of())),
    );
  }

  records() {
    return this.#read(({ state }) => state.records);
  }

  swapRecord(name, expected, value) {
    return this.#call(READ_MS, undefined, (reply, database) => {
      if (database.isLocked(name)) throw unavailable('the wait for a lock timed out');
      if (database.state.records.get(name) !== expected) return reply(false);
      database.commit(
        (state) => withRecords(state, [[name, value]]),
        (isConfirmed) => reply(true, isConfirmed),
        name,
      );
    });
  }

  async close() {}

  #instanceOf(instance) {
    return this.isShared ? instance : { ...instance, id: 'sqlite', timeline: 0, startedAt: '' };
  }

  #read(query) {
    return this.#call(READ_MS, undefined, (reply, database) => reply(query(database)));
  }

  /** Sends a request, which may be lost on its way there or back. `handle` answers by `reply(value, isConfirmed)`. */
  #call(timeoutMs, session, handle) {
    const { scheduler, network } = this.#world;
    const delay = () => 1 + scheduler.random(network.slowMs);
    return new Promise((resolve, reject) => {
      if (!this.#process.isAlive) return;
      const cancel = this.#process.after(timeoutMs, () => reject(unavailable('the query timed out')));
      const settle = (how, value) =>
        this.#process.after(delay(), () => {
          cancel();
          how(value);
        });
      const reply = (value, isConfirmed = true) => {
        if (!isConfirmed) settle(reject, unavailable('the wait for the replica was cancelled'));
        else if (!scheduler.chance(network.failing)) settle(resolve, value);
        else if (scheduler.chance(80)) settle(reject, unavailable('the connection broke after the request'));
      };
      const database = session?.database ?? this.#address();
      scheduler.after(delay(), () => {
        try {
          if (!database.isUp || (session && session.run !== database.run)) throw unavailable('the database is down');
          if (this.#process.isCutOff) throw unavailable('there is no route to the database');
          if (database.primary && this.#isWriter) throw unavailable('the database is a replica');
          if (scheduler.chance(network.failing)) throw unavailable('the connection broke before the request');
          handle(reply, database);
        } catch (error) {
          settle(reject, error);
        }
      });
    });
  }
}

function latestIn({ state, instance }) {
  return { ...state.latest, isTentative: instance.isSynchronous || instance.isReplica };
}

function withRecords(state, changes) {
  return {
    ...state,
    records: new Map([...new Map([...state.records, ...changes])].filter(([, value]) => value !== undefined)),
  };
}

function withCommit(state, { entries, tiles, head, notices }) {
  return {
    ...(notices === undefined ? state : withRecords(state, [['notices', notices]])),
    entries: [...state.entries, ...unpack(entries)],
    tiles: new Map([...state.tiles, ...tiles.map(({ tier, index, hashes }) => [`${tier}/${index}`, hashes.slice()])]),
    heads: head.treeSize > state.latest.treeSize ? [...state.heads, head] : state.heads,
    latest: head,
  };
}
