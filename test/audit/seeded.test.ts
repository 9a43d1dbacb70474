// One seed of each. test/soak/watchers.test.ts plays many, and TREERING_SEED replays any of them here.
import { expect, test } from 'vitest';
import { SEED } from '../soak/scale.js';
import { playBadNetwork } from '../support/seeded/bad-network.js';
import { playFalseIndex } from '../support/seeded/false-index.js';
import { playLyingLog } from '../support/seeded/lying-log.js';

test('no tool passes a log that has shown it two histories, and all evidence holds', async () => {
  expect((await playLyingLog(SEED)).passes).toBeGreaterThan(0);
});

test('the audit convicts a log exactly if an index notice is false, and all evidence holds', async () => {
  expect((await playFalseIndex(SEED)).passes).toBeGreaterThan(0);
});

test('no tool accuses an honest log behind a bad network, and each finishes once it heals', async () => {
  expect((await playBadNetwork(SEED))[0]).toBeGreaterThan(0);
});
