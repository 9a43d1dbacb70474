import fc from 'fast-check';
import { LRUCache } from 'lru-cache';
import { expect, test } from 'vitest';
import { SmallCache } from '../../src/formats/small-cache.js';

test('a small cache keeps what lru-cache keeps', () => {
  const step = fc.tuple(fc.constantFrom('get', 'set', 'delete'), fc.constantFrom('a', 'b', 'cc', 'dd', 'eee', 'ffff'));
  fc.assert(
    fc.property(fc.array(step, { minLength: 40, maxLength: 80 }), (steps) => {
      const ours = new SmallCache(6, (key) => key.length);
      const theirs = new LRUCache({ maxSize: 6, sizeCalculation: (_, key: string) => key.length });
      const play = (cache) =>
        steps.map(([call, key], i) => (call === 'get' ? cache.get(key) : void cache[call](key, i)));
      expect(play(ours)).toEqual(play(theirs));
    }),
  );
});
