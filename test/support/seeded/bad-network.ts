// An honest log sits behind a network that fails in ways chosen by a seed. No tool may accuse the log, and each must
// finish its work once the network heals.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { randomFrom } from '../../soak/scale.js';
import { toolsFor } from './tools.js';
import { CUT_SHORT, DROP, makeFront, makeWorld, pick, STALL } from './world.js';

const PAGE = '<!doctype html>\n<title>Please wait</title>\n';

/**
 * Each is called once for a run, and gives `(path, next) => answer`. `next(path, stage?)` passes the request on, to the
 * latest stage or to an earlier one. `cache` lasts for all the runs of a tool.
 */
const FAULTS = {
  drops:
    ({ sometimes }) =>
    (path, next) =>
      sometimes() ? DROP : next(path),
  'cuts answers short':
    ({ sometimes }) =>
    (path, next) =>
      sometimes() ? CUT_SHORT : next(path),
  delays:
    ({ random }) =>
    (path, next) =>
      sleep(random(10)).then(() => next(path)),
  stalls: ({ sometimes, settings }) => {
    settings.timeoutMs = 100;
    return (path, next) => (sometimes() ? STALL : next(path));
  },
  'throttles or fails':
    ({ random, sometimes }) =>
    (path, next) =>
      sometimes() ? new Response('busy', { status: pick(random, [408, 429, 500, 502, 503, 504]) }) : next(path),
  'shows a page of its own':
    ({ sometimes }) =>
    (path, next) =>
      sometimes() ? new Response(PAGE, { headers: { 'content-type': 'text/html' } }) : next(path),
  'caches, and ignores queries':
    ({ cache }) =>
    async (path, next) => {
      const [key] = path.split('?');
      const answer = cache.get(key) ?? (await next(path));
      if (answer.ok && !answer.headers.get('content-type').includes('html')) cache.set(key, answer);
      return answer.clone?.() ?? answer;
    },
  'spreads requests over replicas that lag':
    ({ random, stages }) =>
    (path, next) =>
      next(path, pick(random, stages)),
  'reaches only a replica that lags': ({ random, stages }) => {
    const replica = pick(random, stages);
    return (path, next) => next(path, replica);
  },
};

/** Treering 0.1.0 lacks the routes that select a page by its path. */
const isNewRoute = (path) => /^\/v1\/(entries\/from|heads\/before)\//.test(path);

const ROUNDS = 5;

/** Plays one seed, on a log that has an index if the seed is even, and gives how often each exit code came. */
export async function playBadNetwork(seed) {
  const random = randomFrom(seed);
  const [world, front] = [await makeWorld(random, { forks: false, indexed: seed % 2 === 0 }), await makeFront()];
  const [history] = world.sides;
  const seen = { 0: 0, 3: 0 };

  for (const [name, makeTool] of toolsFor(world)) {
    const tool = await makeTool(world, front.url, random);
    const isOldServer = random(3) === 0;
    const story = [`seed ${seed}, ${name}${isOldServer ? ', behind an older server' : ''}`];
    const [cache, queryCache] = [new Map(), new Map()];

    async function run(faultNames, stages) {
      const local = randomFrom(1 + random(2 ** 30));
      const settings = { retries: local(8) === 0 ? 1 : 0, timeoutMs: 20_000, grace: 300 };
      const rarity = 2 + local(8);
      const given = { random: local, sometimes: () => local(rarity) === 0, stages, settings, cache };
      const server = (path, stage) => stage.app.request(isOldServer && isNewRoute(path) ? '/none' : path);
      // An older server also has a cache that never heals, and that gives one answer to all the queries on a path.
      const forever = FAULTS['caches, and ignores queries']({ cache: queryCache });
      const origin = (path, stage = stages.at(-1)) =>
        isOldServer && path.includes('?') ? forever(path, (to) => server(to, stage)) : server(path, stage);
      front.answer = faultNames
        .map((fault) => FAULTS[fault](given))
        .reduce((next, fault) => (path, stage) => fault(path, (to, replica = stage) => next(to, replica)), origin);
      const { code, stderr, evidence = [] } = await tool.run(settings);
      story.push(
        `${faultNames.join(' + ') || 'healed'}, at size ${stages.at(-1).entries.length}: ${code} ${stderr?.trim() ?? ''}`,
      );
      expect({ code, evidence }).toEqual({ code: faultNames.length > 0 ? expect.toBeOneOf([0, 3]) : 0, evidence: [] });
      seen[code]++;
    }

    try {
      for (let round = 0; round < ROUNDS; round++) {
        const faults = Array.from({ length: 1 + random(2) }, () => pick(random, Object.keys(FAULTS)));
        await run(faults, history.slice(0, 1 + Math.floor(((round + 1) * history.length) / (ROUNDS + 1))));
      }
      await run([], history);
      await tool.check(history.at(-1));
    } catch (error) {
      error.message += `\n${story.join('\n')}`;
      throw error;
    }
  }
  return seen;
}
