// A model of one PostgreSQL server: a WAL, replicas that follow it, and commits that wait for one of them.

/** A holder of the commit lock that stays silent for this long loses it. */
const SILENCE_MS = 3000;

/** What a database holds. A transaction is a function from one such state to the next, and changes neither. */
export const stateOf = (records, head) => ({ entries: [], tiles: new Map(), heads: [head], latest: head, records });

export class Database {
  isUp = true;
  /** The database whose WAL this one follows, if it is a replica. */
  primary;
  /** The replica for which commits wait, if there is one. */
  synchronousReplica;
  replicas = [];
  /** How long this replica takes to receive a transaction, in milliseconds. */
  lag = 1;
  listeners = new Set();
  /** Goes up at each crash, which ends every connection. */
  run = 0;
  #scheduler;
  /** The transactions that are on disk, and wait for the replica before they become visible. */
  #waiting = [];
  /** What a replica has yet to receive. */
  #backlog = [];
  #holder;
  #queue = [];

  constructor(scheduler, { id, timeline, state }) {
    this.#scheduler = scheduler;
    Object.assign(this, { id, timeline, state });
    this.startedAt = `${scheduler.now}.${scheduler.random(1e9)}`;
  }

  get instance() {
    const { id, timeline, startedAt, primary } = this;
    return {
      id,
      timeline,
      startedAt,
      isSynchronous: this.synchronousReplica !== undefined,
      isReplica: primary !== undefined,
    };
  }

  /** A copy of the files, or with another `id` a dump, as a database of its own. */
  copy(changes = {}) {
    return new Database(this.#scheduler, { id: this.id, timeline: this.timeline, state: this.state, ...changes });
  }

  addReplica() {
    const replica = this.copy({ state: this.#waiting.reduce((state, { apply }) => apply(state), this.state) });
    replica.primary = this;
    this.replicas.push(replica);
    return replica;
  }

  /** A transaction that has written this row and still waits holds a lock on it. */
  isLocked(row) {
    return this.#waiting.some((transaction) => transaction.row === row);
  }

  /** `done(isConfirmed)` is called once the transaction is visible, unless the database crashes first. */
  commit(apply, done, row?) {
    const transaction = { apply, done, row };
    this.#waiting.push(transaction);
    for (const replica of this.replicas) {
      replica.#backlog.push(transaction);
      replica.#receiveSoon();
    }
    if (!this.synchronousReplica) this.#release(transaction, true);
  }

  /** As pg_cancel_backend does: the transactions become visible, although the replica may lack them. */
  cancelWaits() {
    this.#release(this.#waiting.at(-1), false);
  }

  crash() {
    this.isUp = false;
    this.run++;
    [this.#holder, this.#queue] = [undefined, []];
    // Recovery makes all that is on disk visible, whatever the replicas have.
    for (const { apply } of this.#waiting.splice(0)) this.state = apply(this.state);
  }

  start() {
    if (this.isUp) return;
    this.isUp = true;
    this.startedAt = `${this.#scheduler.now}.${this.#scheduler.random(1e9)}`;
    for (const each of [this, ...this.replicas]) each.#receiveSoon();
  }

  promote() {
    this.start();
    this.primary = undefined;
    this.#backlog = [];
    this.timeline++;
  }

  /** Calls `granted` once `session` has the commit lock. */
  lock(session, granted) {
    this.#queue.push({ session, granted });
    this.#grant();
  }

  holdsLock(session) {
    return this.#holder === session;
  }

  /** Ends a session. One that is committing keeps the lock until its transaction is visible. */
  unlock(session) {
    this.#queue = this.#queue.filter((waiter) => waiter.session !== session);
    if (this.#holder !== session || session.isCommitting) return;
    this.#holder = undefined;
    this.#grant();
  }

  #grant() {
    if (this.#holder || this.#queue.length === 0) return;
    const { session, granted } = this.#queue.shift();
    this.#holder = session;
    this.#scheduler.after(SILENCE_MS, () => this.unlock(session));
    granted();
  }

  #release(last, isConfirmed) {
    for (const { apply, done } of this.#waiting.splice(0, this.#waiting.indexOf(last) + 1)) {
      this.state = apply(this.state);
      done(isConfirmed);
    }
  }

  #receiveSoon() {
    const last = this.#backlog.at(-1);
    if (!last) return;
    this.#scheduler.after(this.lag, () => {
      if (!this.isUp || !this.primary?.isUp) return;
      for (const { apply } of this.#backlog.splice(0, this.#backlog.indexOf(last) + 1)) this.state = apply(this.state);
      if (this.primary.synchronousReplica === this) this.primary.#release(last, true);
    });
  }
}
