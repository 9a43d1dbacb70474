// A log that holds the real keys lies in ways chosen by a seed. No tool may end with 0 once it has been shown two
// histories, what a tool does when it ends with 0 must be right, and all evidence must pass `verify`.
import { gzipSync } from 'node:zlib';
import { expect } from 'vitest';
import { verify } from '../../../src/verify/index.js';
import { randomFrom } from '../../soak/scale.js';
import { payloadOf } from '../logs.js';
import { toolsFor } from './tools.js';
import { DROP, makeFront, makeWorld, pick, STALL } from './world.js';

const BOMB = gzipSync(Buffer.alloc(20 * 1024 * 1024, '\n'));
const PLACES = [/^\/v1\/proofs/, /^\/v1\/entries/, /^\/v1\/heads/, /^\/tile/, /jwks/, /^\/v1\/info/, /^\/v1\/lookup/];
const isC2sp = (path) => /^\/(checkpoint|tile)/.test(path);
const edited = async (answer, change) => (answer.ok ? Response.json(change(await answer.json())) : answer);

/** Lies only at some routes. */
const at = (pattern, lie) => (path, honest) => (pattern.test(path) ? lie(honest, path) : honest());

/**
 * Each is called once for a run, and gives `(path, honest) => answer`, where `honest(stage?)` answers from the stage
 * that the run shows, or from another. A new lie needs only a row here, and a reader in SIGNED if it shows a new kind
 * of signed statement.
 */
const LIES = {
  'shows one stage': () => (_path, honest) => honest(),
  'splits its views': ({ anyStage }) => {
    const other = anyStage();
    return (path, honest) => honest(isC2sp(path) ? other : undefined);
  },
  'answers some routes from another stage': ({ random, anyStage }) => {
    const other = anyStage();
    return at(pick(random, [...PLACES, /^\/v1\/head$/]), (honest) => honest(other));
  },
  'answers each request from any stage':
    ({ anyStage }) =>
    (_path, honest) =>
      honest(anyStage()),
  'refuses with a code of its choice': ({ random }) => {
    const problem = { code: pick(random, ['cannot_open', 'damaged', 'unauthorized', 'not_found']), detail: 'no' };
    const status = pick(random, [400, 404, 429, 500, 503]);
    return at(pick(random, PLACES), () => Response.json(problem, { status }));
  },
  'drops connections': ({ random }) => at(pick(random, PLACES), () => DROP),
  stalls: ({ random, settings }) => {
    settings.timeoutMs = 100;
    return at(pick(random, PLACES), () => STALL);
  },
  'sends a huge answer': ({ random }) =>
    at(
      pick(random, [...PLACES, /^\/v1\/head$/]),
      () => new Response(BOMB, { headers: { 'content-encoding': 'gzip' } }),
    ),
  'lists no heads': () => at(/^\/v1\/heads\/before/, () => Response.json({ heads: [] })),
  'hides or changes a wanted entry': ({ random }) => {
    const [wanted, hidden] = pick(random, [
      [/.*"wanted":true.*\n/, ''],
      ['"wanted":true', '"wanted":false'],
    ]);
    return at(/^\/v1\/entries/, async (honest) => {
      const answer = await honest();
      return answer.ok ? new Response((await answer.text()).replace(wanted, hidden)) : answer;
    });
  },
  'drops an entry from its lookups': () =>
    at(/^\/v1\/lookup/, async (honest) =>
      edited(await honest(), (answer) => ({ ...answer, entries: answer.entries.slice(1) })),
    ),
  "labels its proofs with the other history's root": ({ anyStage }) => {
    const other = anyStage();
    return at(/^\/v1\/proofs\/consistency/, async (honest) => {
      const { oldRootHash = 'none' } = await (await honest(other)).json();
      return edited(await honest(), (proof) => ({ ...proof, oldRootHash }));
    });
  },
};

/** Each gives the signed trees in the text of an answer, as `{treeSize, rootHash}`. */
const SIGNED = [
  (path, text) => (path === '/checkpoint' ? [{ treeSize: text.split('\n')[1], rootHash: text.split('\n')[2] }] : []),
  (path, text) => {
    const value = /^\/v1\/(head|proofs|lookup)/.test(path) && text.startsWith('{') ? JSON.parse(text) : {};
    // A proof whose own fields are malformed is refused before its head is read.
    if (value.oldRootHash === 'none') return [];
    return [value, value.signedHead, value.noticeProof, ...(value.heads ?? [])].filter((head) => head?.rootSignature);
  },
];

/** A head that a tool refuses because its key was retired may be a thief's, so it is not held against the log for good. */
function isDisowned({ treeSize, rootSignature }, complaint = '') {
  const [, kid, bound] = /the key (\S+) was retired at size (\d+)/.exec(complaint) ?? [];
  return Boolean(rootSignature) && payloadOf(rootSignature, 0).kid === kid && Number(treeSize) >= Number(bound);
}

const ROUNDS = 5;

/** Plays one seed, on a log that has an index if the seed is even, and gives how often each thing happened. */
export async function playLyingLog(seed) {
  const random = randomFrom(seed);
  const [world, front] = [await makeWorld(random, { forks: true, indexed: seed % 2 === 0 }), await makeFront()];
  const seen = { passes: 0, contradictions: 0, evidence: 0 };

  for (const [name, makeTool] of toolsFor(world)) {
    const tool = await makeTool(world, front.url, random);
    const story = [`seed ${seed}, ${name}`];
    const verified = new Set();
    let shown = [];
    const sidesShown = () => new Set(shown.map(world.sideOf).filter((side) => side !== undefined));

    async function run(lieName, stage, grace) {
      if (tool.holds) shown = [tool.holds];
      const settings = { retries: 0, timeoutMs: 20_000, grace };
      // Each run has its own random numbers, so that one request more or less does not change the runs after it.
      const local = randomFrom(1 + random(2 ** 30));
      const anyStage = () => pick(local, pick(local, world.sides));
      const lie = LIES[lieName]({ random: local, anyStage, settings });
      const [pending, asked] = [[], []];
      front.answer = async (path) => {
        asked.push(path);
        const answer = await lie(path, (other = stage) => other.app.request(path));
        const isText = answer.ok && !answer.headers.has('content-encoding') && !/^\/(tile|v1\/entries)/.test(path);
        const text = isText ? await answer.clone().text() : undefined;
        if (text !== undefined) pending.push(...SIGNED.flatMap((read) => read(path, text)));
        return answer;
      };
      const { code, stderr, evidence = [] } = await tool.run(settings);
      story.push(
        `${lieName}, at size ${stage.entries.length} of side ${stage.entries.at(-1).side}: ${code} ${stderr?.trim() ?? ''}`,
      );
      // On a busy machine the short timeout can cut off an honest answer too, which the tool then never saw.
      if (code === 0 || settings.timeoutMs > 100) shown.push(...pending.filter((head) => !isDisowned(head, stderr)));
      const isContradicted = sidesShown().size > 1;
      expect(isContradicted ? [1, 3] : [0, 1, 3]).toContain(code);

      if (code === 0) {
        const [side = 0] = sidesShown();
        const size = Math.max(...shown.map(({ treeSize }) => Number(treeSize)));
        await tool.check({ entries: world.sides[side].at(-1).entries.slice(0, size) });
        // A tool that never asks is never shown a contradiction, so it must have asked for each view that it vouches for.
        expect(asked).toEqual(expect.arrayContaining(tool.views ?? []));
        seen.passes++;
      }
      for (const text of evidence.filter((each) => !verified.has(each))) {
        const { kind } = await verify(text, { keys: world.keys, policy: world.vkey });
        expect(['fork', 'rollback', 'two-successors']).toContain(kind);
        verified.add(text);
        seen.evidence++;
      }
      if (isContradicted) seen.contradictions++;
      return { code, isContradicted };
    }

    try {
      // The log mostly grows along its first history, so that a tool has something to trust before it is lied to.
      for (let round = 0; round < ROUNDS; round++) {
        const stages = world.sides[round > 0 && random(3) === 0 ? 1 : 0];
        const stage =
          random(4) === 0 ? pick(random, stages) : stages[Math.min(1 + Math.floor((2 * round) / ROUNDS), 2)];
        await run(round === 0 ? 'shows one stage' : pick(random, Object.keys(LIES)), stage, 300);
      }
      // The log goes back to its first history. With the grace period over, a command must now call it a liar.
      const { code, isContradicted } = await run('shows one stage', world.sides[0].at(-1), 0);
      if (isContradicted && !/client/i.test(name)) expect(code).toBe(1);
    } catch (error) {
      error.message += `\n${story.join('\n')}`;
      throw error;
    }
  }
  return seen;
}
