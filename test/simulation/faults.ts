// What can happen to a deployment. Each fault is one that docs/security.md says the log survives, so `applies` leaves
// out the set-ups in which it would take every copy of the latest head.
import { rotateKey } from '../../src/log/keys/rotate.js';
import { KEYS } from './keys.js';
import { Server } from './server.js';

const YEAR_MS = 365 * 86_400_000;

const isShared = ({ store }) => store !== 'sqlite';
const isSynchronous = ({ store }) => store === 'synchronous';
const anyServer = ({ scheduler, writers, readers, strays }) => scheduler.pick([...writers, ...readers, ...strays]);

/** Calls `end` within a few seconds. */
const forAWhile = ({ scheduler }, end) => scheduler.after(scheduler.random(6000), end);

/** Stops the primary for good, and lets the servers reach `next` a moment later. */
function replacePrimary(world, next) {
  const old = world.primary;
  world.note(`the primary is replaced, with ${world.observer.history.length} entries shown`);
  old.crash();
  old.isFenced = true;
  // Servers often share the database's machine, and go down with it.
  for (const server of world.writers)
    if (world.scheduler.chance(40)) server.restart(1000 + world.scheduler.random(6000));
  world.scheduler.after(world.scheduler.random(1000), () => world.takeOver(next()));
}

function serveCopy(world, copy, folder) {
  const number = world.strays.length;
  world.strays.push(new Server(world, `stray-${number}`, () => copy, folder, 10 + number));
}

export const FAULTS = {
  'a server crashes': {
    strike: (world) => anyServer(world).restart(world.scheduler.random(6000)),
  },
  'a server stalls': {
    strike: (world) => anyServer(world).process.stall(world.scheduler.random(8000)),
  },
  'a server is cut off from the database': {
    applies: isShared,
    strike(world) {
      const { process } = anyServer(world);
      process.isCutOff = true;
      world.scheduler.after(world.scheduler.random(8000), () => Object.assign(process, { isCutOff: false }));
    },
  },
  'the power fails': {
    applies: ({ isLossy }) => !isLossy,
    strike({ scheduler, writers }) {
      const { folder } = scheduler.pick(writers);
      for (const server of writers) if (server.folder === folder) server.restart(scheduler.random(3000));
      folder.cutPower();
    },
  },
  'requests and replies get lost': {
    strike(world) {
      world.network.failing = world.scheduler.pick([3, 10, 30]);
      forAWhile(world, () => Object.assign(world.network, { failing: 0 }));
    },
  },
  'the database is slow': {
    strike(world) {
      world.network.slowMs = world.scheduler.pick([50, 500, 2500]);
      forAWhile(world, () => Object.assign(world.network, { slowMs: 2 }));
    },
  },
  'the primary restarts': {
    applies: isShared,
    strike({ primary, scheduler }) {
      primary.crash();
      scheduler.after(scheduler.random(1000), () => primary.isFenced || primary.start());
    },
  },
  'the replica is down': {
    applies: isShared,
    strike(world) {
      const [replica] = world.primary.replicas;
      replica.crash();
      forAWhile(world, () => replica.primary && replica.start());
    },
  },
  'the waits for the replica are cancelled': {
    applies: isSynchronous,
    strike: ({ primary }) => primary.cancelWaits(),
  },
  'the replica is promoted': {
    applies: isShared,
    strike(world) {
      if (world.primary.isFenced) return;
      const [replica] = world.primary.replicas;
      // A server with no record of the database, there or in its keys folder, takes the log for one of an older release.
      const isUnknownTo = ({ folder }) => !folder.databaseRecord && !replica.state.records.has('database');
      if (!isSynchronous(world.setup) && !world.setup.sharesFolder && world.writers.some(isUnknownTo)) return;
      world.mayStop ||= !isSynchronous(world.setup);
      replacePrimary(world, () => {
        replica.promote();
        return replica;
      });
    },
  },
  'a dump is served too': {
    applies: isShared,
    strike(world) {
      // Until a log has recorded its database, as one of an older release has not, only a shared folder tells copies apart.
      if (world.strays.length > 1 || !world.primary.state.records.has('database')) return;
      const { folder } = world.scheduler.pick(world.writers);
      serveCopy(world, world.primary.copy({ id: 'dump' }), world.scheduler.chance(50) ? folder : folder.copy());
    },
  },
  "a copy of the database's files is served too": {
    applies: (setup) => isShared(setup) && setup.sharesFolder && setup.isLossy,
    strike(world) {
      if (world.strays.length > 1) return;
      world.mayStop = true;
      serveCopy(world, world.primary.copy(), world.writers[0].folder);
    },
  },
  'the database is restored from a snapshot': {
    applies: ({ isLossy, sharesFolder }) => isLossy && sharesFolder,
    strike(world) {
      const snapshot = world.primary.copy();
      forAWhile(world, () => {
        if (world.primary.isFenced) return;
        world.mayStop = true;
        if (!isShared(world.setup)) world.writers[0].restart(1000);
        replacePrimary(world, () => snapshot.copy());
      });
    },
  },
  'the database and the keys folders are restored from a snapshot': {
    applies: ({ isLossy, witnesses }) => isLossy && witnesses > 0,
    strike(world) {
      // During another restore, the folders are already older than the primary, and no snapshot would hold such a pair.
      if (world.primary.isFenced) return;
      const snapshot = world.primary.copy();
      const folders = world.writers.map(({ folder }) => [folder, folder.copy()]);
      forAWhile(world, async () => {
        // Only a witness can know better afterwards, so the fault waits for a moment at which one has the latest head.
        const isWitnessed = () => world.witnesses[0].size === world.observer.history.length;
        for (let tries = 0; tries < 40 && !isWitnessed(); tries++) await world.scheduler.sleep(50);
        if (world.primary.isFenced || !isWitnessed() || world.strays.length > 0) return;
        world.mayStop = true;
        for (const server of world.writers) server.restart(1000 + world.scheduler.random(1000));
        for (const [folder, old] of folders) Object.assign(folder, old.copy());
        replacePrimary(world, () => snapshot.copy());
      });
    },
  },
  'a witness is down': {
    applies: ({ witnesses }) => witnesses > 0,
    strike(world) {
      const witness = world.scheduler.pick(world.witnesses);
      if (world.setup.isLossy && witness === world.witnesses[0]) return;
      witness.isUp = false;
      forAWhile(world, () => Object.assign(witness, { isUp: true }));
    },
  },
  'the key is rotated': {
    strike(world) {
      const server = world.scheduler.pick(world.writers);
      const { secret } = world.scheduler.pick(KEYS.slice(1));
      world.command('keys rotate', server, (store, guards, clock) =>
        rotateKey(store, server.folder, secret, { guards, clock }),
      );
    },
  },
  'a clock jumps': {
    strike(world) {
      const server = world.scheduler.pick(world.writers);
      server.setClockError(world.scheduler.pick([YEAR_MS, -YEAR_MS, 20_000, -20_000]));
      forAWhile(world, () => server.setClockError(0));
    },
  },
};
