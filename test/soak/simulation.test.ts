import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DatabaseCheck } from '../../src/log/safety/database-check.js';
import * as durability from '../../src/log/safety/durable-head.js';
import { Halt } from '../../src/log/safety/halt.js';
import { RollbackCheck } from '../../src/log/safety/rollback-check.js';
import { Witnessing } from '../../src/log/safety/witnessing.js';
import { useInstantCrypto } from '../simulation/keys.js';
import { firstFailure, seedsFrom, simulate } from '../simulation/simulate.js';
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

describe('the simulation finds a fork or a loss, and replays it, without', () => {
  const SAFEGUARDS = {
    'waiting for the replica before showing a head': () =>
      vi
        .spyOn(durability, 'durableHead')
        .mockImplementation(async (store, _records, latest) => latest ?? store.latestHead()),
    'marking the database after a rollback': () => vi.spyOn(Halt.prototype, 'record').mockResolvedValue(),
    "reading the other servers' guards again": () => {
      const { run } = RollbackCheck.prototype;
      const started = new WeakSet();
      vi.spyOn(RollbackCheck.prototype, 'run').mockImplementation(async function () {
        if (started.has(this)) return [];
        started.add(this);
        return run.call(this);
      });
    },
    'knowing which database the log signs on': () => {
      vi.spyOn(DatabaseCheck.prototype, 'approve').mockResolvedValue();
      vi.spyOn(DatabaseCheck.prototype, 'expectStillApproved').mockReturnValue();
    },
    'hearing the witnesses before signing': () => vi.spyOn(Witnessing.prototype, 'hear').mockResolvedValue(),
  };

  test.each(Object.keys(SAFEGUARDS))('%s', async (name) => {
    await useInstantCrypto();
    SAFEGUARDS[name]();
    onTestFinished(() => vi.restoreAllMocks());
    const failure = await firstFailure(seedsFrom(1, 5000));
    expect(failure?.violations[0]).toMatch(/^(fork|lost):/);
    expect(await simulate(failure.seed)).toEqual(failure);
    console.log(`Without ${name}, seed ${failure.seed} fails: ${failure.violations[0]}`);
    vi.restoreAllMocks();
    expect((await simulate(failure.seed)).violations).toEqual([]);
  });
});
