// A log with one history signs index notices that are true or false as a seed chooses, and may bend its answers too.
// The audit must convict it exactly if a notice is false. Nobody else may accuse it before that, or report an entry
// that it does not hold. All evidence must pass `verify`.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { verify } from '../../../src/verify/index.js';
import { randomFrom } from '../../soak/scale.js';
import { tempFolder } from '../logs.js';
import { plainIndex, plainKey, plainLeaves, plainTrie } from '../plain-index.js';
import { PlainLog, plainSigner, without } from '../plain-log.js';
import { jsonLines } from '../process.js';
import { servePlainLog } from '../served-plain-log.js';
import { pick } from './world.js';

const WHERE = { '/name': 'a' };
const RULES = [[['/name']], [['/type'], ['/name']], [['/name'], ['/name', '/tags/*']]];
const ROUNDS = 5;

const trueIndex = (log, size = log.size) =>
  plainIndex(log.fields, log.entries.slice(0, size), { raid: log.raid, ...log.keys });
const withLeaves = (index, change) => ({
  ...plainTrie(plainLeaves(index.histories).map(change)),
  histories: index.histories,
});

/** Each gives the options of `log.notice`. Some turn out true by chance, as when the hidden entry has no key. */
const FALSE_NOTICES = {
  'hides an entry': (log, random) => ({ seen: without(random(log.size)) }),
  'hides a name': () => ({ seen: (entries) => entries.map((entry) => (entry.name === 'a' ? {} : entry)) }),
  'renames an entry': (log, random) => ({ seen: (entries) => entries.with(random(log.size), { name: 'a' }) }),
  'indexes its notices': (log) => ({ index: plainIndex(log.fields, log.entries) }),
  miscounts: (log) => ({
    index: withLeaves(trueIndex(log), (leaf) => ({ ...leaf, count: String(Number(leaf.count) + 1) })),
  }),
  'passes an old index off as new': (log, random) => ({ index: trueIndex(log, random(log.size)) }),
  'covers entries that are still to come': (log) => ({ claims: { treeSize: String(log.size + 1) } }),
  'dates an old index today': (log) => ({ treeSize: 0, claims: { timestamp: log.now() + 60 } }),
};

/** Each changes an answer on its way, with no key. */
const BENT_ANSWERS = [
  (answer) => ({ ...answer, entries: answer.entries.slice(1) }),
  (answer) => ({ ...answer, leaf: null, path: [], entries: [] }),
  (answer, log) => ({ ...log.lookup({ '/name': 'none' }), key: answer.key }),
];

/** Plays one seed, and gives how often each thing happened. */
export async function playFalseIndex(seed) {
  const random = randomFrom(seed);
  const log = new PlainLog(pick(random, RULES)).setRules();
  log.pageSize = 1 + random(4);
  const front = await servePlainLog(log);
  const [auditState, monitorState] = [tempFolder(), tempFolder()];
  const seen = { passes: 0, convictions: 0 };
  const story = [`seed ${seed}`];
  const matches = new Set();
  /** The histories of the name in the unbent answers that the monitor was given. */
  const shown = [];
  let hasLied = false;
  let wasMisled = false;
  const wanted = () => [...log.entries.keys()].filter((i) => log.entries[i].name === 'a');

  function grow() {
    for (let n = 1 + random(6); n > 0; n--)
      log.append({ name: pick(random, [...'aabc']), tags: [random(3), random(3)], n: log.size });
    if (random(4) === 0) log.rotate();
    if (random(4) === 0) log.append({ ...log.signed({ index: {} }, { signer: plainSigner() }), name: 'a' });
    if (random(6) === 0) log.setRules(pick(random, RULES));
    const lie = random(3) === 0 ? pick(random, Object.keys(FALSE_NOTICES)) : undefined;
    log.notice(lie ? FALSE_NOTICES[lie](log, random) : { treeSize: log.size - random(2) });
    const { treeSize, root, timestamp } = log.entries.at(-1).index;
    const isTrue = treeSize < log.size && timestamp <= log.now() && root === trueIndex(log, Number(treeSize)).root;
    hasLied ||= !isTrue;
    story.push(`size ${log.size}: ${lie ?? 'honest'}, ${isTrue}`);
    return { isTrue, treeSize: Number(treeSize) };
  }

  async function run(...args) {
    const result = await front.run(...args);
    story.push(`  ${args[0]}: ${result.code} ${result.stderr.trim()} ${result.stdout.slice(-200)}`);
    return result;
  }

  async function expectEvidence(folder, isExpected) {
    const files = readdirSync(folder).filter((name) => name.includes('false-index'));
    expect(files.length).toBe(Number(isExpected));
    for (const file of files)
      expect((await verify(readFileSync(join(folder, file)), { keys: front.keys })).kind).toBe('false-index');
  }

  async function lookUp({ isTrue, treeSize }, isBent) {
    const { code, stdout } = await run('lookup', '/name=a', '--json');
    if (code !== 0) return expect({ code, isHonest: isTrue && !isBent }).toEqual({ code: 1, isHonest: false });
    seen.passes++;
    const lookup = JSON.parse(stdout);
    const found = lookup.entries.map(({ leafIndex }) => Number(leafIndex));
    expect(wanted()).toEqual(expect.arrayContaining(found));
    for (const i of wanted().filter((index) => index < treeSize && !found.includes(index))) {
      expect(isTrue).toBe(false);
      const evidence = { ...log.omissionEvidence(WHERE, i), lookup, keys: log.keys };
      expect((await verify(evidence, { keys: front.keys })).fault).toBe('omission');
    }
  }

  async function monitor({ isTrue, treeSize }, isBent) {
    const { code, stdout } = await run('monitor', '--state', monitorState, '--once', '--json', '--match', '/name=a');
    for (const { event, leafIndex } of jsonLines(stdout)) if (event === 'match') matches.add(Number(leafIndex));
    expect(code).toBeOneOf([0, ...(hasLied ? [1] : []), ...(isBent || !isTrue ? [3] : [])]);
    await expectEvidence(monitorState, code === 1);
    wasMisled ||= !isTrue;
    if (code === 1 || !wasMisled) expect([...matches].sort((a, b) => a - b)).toEqual(wanted());
    if (code === 1) seen.convictions++;
    if (code !== 0 || isBent || treeSize >= log.size) return;
    const history = (log.newest.index.histories.get(plainKey(WHERE)) ?? []).map(({ leafIndex }) => leafIndex);
    for (const earlier of shown.filter((answer) => answer.treeSize <= treeSize))
      expect(history.filter((i) => i < earlier.treeSize)).toEqual(earlier.history);
    shown.push({ treeSize, history });
  }

  try {
    for (let round = 0; round < ROUNDS; round++) {
      const notice = grow();
      const bend = random(4) === 0 ? pick(random, BENT_ANSWERS) : undefined;
      front.intercept = async (path) =>
        bend && /^\/v1\/lookup\/(?!.*pages)/.test(path)
          ? Response.json(bend(await log.answer(path).json(), log))
          : undefined;
      await lookUp(notice, Boolean(bend));
      await monitor(notice, Boolean(bend));
      if (round < ROUNDS - 1 && random(2) === 0) continue;
      expect((await run('audit', '--state', auditState)).code).toBe(Number(hasLied));
      await expectEvidence(auditState, hasLied);
      seen[hasLied ? 'convictions' : 'passes']++;
    }
  } catch (error) {
    error.message += `\n${story.join('\n')}`;
    throw error;
  }
  return seen;
}
