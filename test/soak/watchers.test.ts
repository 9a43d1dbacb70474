// The seeded tests of monitors, auditors, mirrors and clients, over many seeds from TREERING_SEED on.
import { describe, expect, test } from 'vitest';
import { playBadNetwork } from '../support/seeded/bad-network.js';
import { playFalseIndex } from '../support/seeded/false-index.js';
import { playLyingLog } from '../support/seeded/lying-log.js';
import { isLong, SEED } from './scale.js';

const SEEDS = Array.from({ length: isLong ? 300 : 15 }, (_, i) => SEED + i);

describe.each([
  ['a lying log', playLyingLog, ['passes', 'contradictions', 'evidence']],
  ['a false index', playFalseIndex, ['passes', 'convictions']],
  ['a bad network', playBadNetwork, ['0', '3']],
])('%s', (name, play, outcomes) => {
  const totals = Object.fromEntries(outcomes.map((outcome) => [outcome, 0]));
  test.each(SEEDS)('seed %i', async (seed) => {
    const seen = await play(seed);
    for (const outcome of outcomes) totals[outcome] += seen[outcome];
  });
  test('reached every kind of outcome', () => {
    console.log(name, totals);
    expect(Math.min(...Object.values(totals))).toBeGreaterThan(SEEDS.length);
  });
});
