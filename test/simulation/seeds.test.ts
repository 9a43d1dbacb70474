import { expect, test } from 'vitest';
import { useInstantCrypto } from './keys.js';
import { firstFailure, seedsFrom, simulate } from './simulate.js';

test('a few seeds of the fault simulation break no promise, and each replays exactly', async () => {
  await useInstantCrypto();
  const runs = [];
  expect(await firstFailure(seedsFrom(1, 12), (run) => runs.push(run))).toBeUndefined();
  for (const run of runs.slice(0, 4)) expect(await simulate(run.seed)).toEqual(run);
  expect(runs.filter(({ outcome, entries }) => outcome === 'recovered' && entries > 5).length).toBeGreaterThan(5);
});
