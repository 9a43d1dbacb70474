import { Database, stateOf } from './database.js';
import { SimulatedFolder } from './folder.js';
import { FIRST_HEAD, FIRST_RECORDS } from './keys.js';
import { Observer } from './observer.js';
import { Process, Scheduler } from './scheduler.js';
import { Server } from './server.js';
import { SimulatedStore } from './store.js';
import { SimulatedWitness } from './witness.js';

/** One deployment of a log, as a seed chooses it: its databases, servers, keys folders and witnesses. */
export class World {
  observer = new Observer();
  /** `failing` is the percentage of requests and replies that are lost. */
  network = { failing: 0, slowMs: 2 };
  /** What happened, in order. Two runs of one seed have the same. */
  trace = [];
  /** Is set once something has happened after which the log may stop for good, provided that it says why. */
  mayStop = false;
  /** Servers that run on a copy of the database. */
  strays = [];

  constructor(seed) {
    const scheduler = new Scheduler(seed);
    const store = scheduler.pick(['sqlite', 'asynchronous', 'asynchronous', 'synchronous', 'synchronous']);
    this.scheduler = scheduler;
    this.setup = {
      store,
      writers: store === 'sqlite' ? 1 : 1 + scheduler.random(3),
      sharesFolder: store === 'sqlite' || scheduler.chance(60),
      witnesses: scheduler.pick([0, 0, 1, 2]),
      // A database may lose commits in this run. No fault may then take the other copies of the latest head as well.
      isLossy: store === 'asynchronous' || scheduler.chance(30),
      hasRules: seed % 3 === 0,
    };
    this.witnesses = Array.from(
      { length: this.setup.witnesses },
      (_, i) => new SimulatedWitness(this, `witness-${i}`, i === 0 ? 300 : 20),
    );
    this.takeOver(new Database(scheduler, { id: 'original', timeline: 1, state: stateOf(FIRST_RECORDS, FIRST_HEAD) }));
    const folder = new SimulatedFolder(FIRST_HEAD);
    this.writers = Array.from({ length: this.setup.writers }, (_, i) =>
      this.setup.sharesFolder
        ? new Server(this, `server-${i}`, () => this.primary, folder, i)
        : new Server(this, `server-${i}`, () => this.primary, folder.copy(), 0),
    );
    // A reader has no guard, so a head that it alone has shown is known only to the database.
    const hasReaders = store === 'synchronous' && !this.setup.isLossy;
    const addresses = hasReaders && scheduler.chance(50) ? [() => this.primary, () => this.primary.replicas[1]] : [];
    this.readers = addresses.map((address, i) => new Server(this, `reader-${i}`, address));
  }

  /** Makes `database` the one that the servers reach, and gives it replicas. */
  takeOver(database) {
    this.primary = database;
    if (this.setup.store === 'sqlite') return;
    const replica = database.addReplica();
    if (this.setup.store === 'asynchronous') replica.lag = this.scheduler.pick([1, 500, 3000]);
    else {
      database.synchronousReplica = replica;
      database.addReplica();
    }
  }

  note(line) {
    this.trace.push(`${this.scheduler.now} ms: ${line}`);
  }

  /** Runs a command of the operator's, in a server's data folder. Gives its result or its error. */
  command(name, { folder, slot }, work) {
    const process = new Process(this.scheduler);
    const store = new SimulatedStore(this, process, () => this.primary, true);
    return work(store, folder.guardsOf(slot, process), process.clock)
      .catch((error) => error)
      .then((outcome) => {
        this.note(`${name}: ${outcome?.code ?? 'done'}`);
        return outcome;
      });
  }
}
