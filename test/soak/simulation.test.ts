import { describe, expect, onTestFinished, test } from 'vitest';
import { History } from '../../src/log/history.js';
import { DatabaseCheck } from '../../src/log/safety/database-check.js';
import { Halt } from '../../src/log/safety/halt.js';
import { RollbackCheck } from '../../src/log/safety/rollback-check.js';
import { Witnessing } from '../../src/log/safety/witnessing.js';
import { useInstantCrypto } from '../simulation/keys.js';
import { firstFailure, seedsFrom, simulate } from '../simulation/simulate.js';
import { SimulatedStore } from '../simulation/store.js';
import { World } from '../simulation/world.js';
import { isLong, SEED } from './scale.js';

const COUNT = Number(process.env.TREERING_SEEDS ?? (isLong ? 100_000 : 2000));

test(`${COUNT} seeds of the fault simulation break no promise`, { timeout: 0 }, async () => {
  await useInstantCrypto();
  const tally = { recovered: 0, stopped: 0, entries: 0 };
  const failure = await firstFailure(seedsFrom(SEED, COUNT), ({ outcome, entries }) => {
    tally[outcome]++;
    tally.entries += entries;
  });
  if (failure) console.error(`Seed ${failure.seed}: ${JSON.stringify(failure.setup)}\n${failure.trace.join('\n')}`);
  expect(failure?.violations, `replay with TREERING_SEED=${failure?.seed} TREERING_SEEDS=1`).toBeUndefined();
  console.log(`The simulation's runs: ${JSON.stringify(tally)}`);
});

/** Replaces methods until the returned function is called. A spy would keep every run in memory. */
function replace(prototype, methods) {
  const originals = Object.fromEntries(Object.keys(methods).map((name) => [name, prototype[name]]));
  Object.assign(prototype, methods);
  return () => Object.assign(prototype, originals);
}

describe('the simulation finds a fork or a loss, and replays it, without', () => {
  const REMOVALS = {
    'waiting for the replica before showing a head'() {
      const { catchUp } = History.prototype;
      const { latestHead } = SimulatedStore.prototype;
      const asDurable = (head) => head && { ...head, isTentative: false };
      const undo = [
        replace(History.prototype, {
          catchUp(seen, isSuspect) {
            return catchUp.call(this, asDurable(seen), isSuspect);
          },
        }),
        replace(SimulatedStore.prototype, {
          latestHead() {
            return latestHead.call(this).then(asDurable);
          },
        }),
      ];
      return () => undo.map((each) => each());
    },
    "reading the other servers' guards again"() {
      const { run } = RollbackCheck.prototype;
      const started = new WeakSet();
      return replace(RollbackCheck.prototype, {
        async run() {
          if (started.has(this)) return [];
          started.add(this);
          return run.call(this);
        },
      });
    },
    'marking the database after a rollback': () => replace(Halt.prototype, { async record() {} }),
    'knowing which database the log signs on': () =>
      replace(DatabaseCheck.prototype, { async approve() {}, expectStillApproved() {} }),
    'hearing the witnesses before signing': () => replace(Witnessing.prototype, { async hear() {} }),
  };

  /** A safeguard that matters in few deployments is tried on those alone, to save time. */
  const SETUPS = {
    'marking the database after a rollback': ({ store, writers, sharesFolder }) =>
      store === 'asynchronous' && writers > 1 && !sharesFolder,
  };

  test.each(Object.keys(REMOVALS))('%s', async (name) => {
    await useInstantCrypto();
    const restore = REMOVALS[name]();
    onTestFinished(() => void restore());
    const seeds = seedsFrom(1, 30_000).filter((seed) => SETUPS[name]?.(new World(seed).setup) ?? true);
    const failure = await firstFailure(seeds);
    expect(failure?.violations).toContainEqual(expect.stringMatching(/^(fork|lost):/));
    expect(await simulate(failure.seed)).toEqual(failure);
    console.log(`Without ${name}, seed ${failure.seed} fails: ${failure.violations[0]}`);
    restore();
    expect((await simulate(failure.seed)).violations).toEqual([]);
  });
});
