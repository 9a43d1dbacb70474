// Rules and lookups in the fault simulation. Answers and notices are held to the plain implementation of the index.
import { isDeepStrictEqual } from 'node:util';
import { plainIndex, plainIsNotice, plainKey } from '../support/plain-index.js';
import { KEYS } from './keys.js';

const ISSUER = { raid: 'simulated', keys: KEYS.map(({ jwk }) => jwk) };
/** Notices have a `type`, and must still be left out of its index. */
const RULES = [
  { indexes: [['/a']] },
  { indexes: [['/a'], ['/b'], ['/type']] },
  { indexes: [['/type'], ['/b'], ['/a']] },
  {},
];

const DAMAGE = [
  'UPDATE state SET top = zeroblob(length(top))',
  'UPDATE state SET top = unhex(hex(substr(top, 1, 40)) || hex(zeroblob(length(top) - 40))) WHERE length(top) > 40',
  'UPDATE state SET notice = notice - 1',
  'DELETE FROM state',
];

/** An operator changes the rules now and then, clients look entries up on any server, and stored indexes get damaged. */
export async function useLookups(world, untilMs) {
  const { scheduler, writers, readers, strays } = world;
  await scheduler.sleep(300);
  scheduler.pick(writers).setRules(RULES[0]);
  for (; scheduler.now < untilMs; await scheduler.sleep(scheduler.random(1500))) {
    const server = scheduler.pick([...writers, ...readers, ...strays]);
    if (scheduler.chance(20)) scheduler.pick(writers).setRules(scheduler.pick(RULES));
    else if (scheduler.chance(10)) server.indexStorage.database?.exec(scheduler.pick(DAMAGE));
    else if (scheduler.chance(5)) server.indexStorage.remove();
    else lookUp(world, server, scheduler.random(6));
  }
}

async function lookUp({ observer }, server, n) {
  const where = { '/a': String(n) };
  const acknowledged = server.folder ? server.log?.size : 0;
  const answer = await server.lookup(where);
  if (!answer?.notice) return answer;
  const entries = observer.seeHead(answer.noticeProof, server.name).map((entry) => JSON.parse(entry));
  const { leafIndex, index } = answer.notice;
  const plain = plainIndex(index.fields, entries.slice(0, Number(index.treeSize)), ISSUER);
  const shown = [answer.notice, { leaf: answer.leaf, path: answer.path }, answer.entries.map(({ entry }) => entry)];
  const history = plain.histories.get(plainKey(where)) ?? [];
  if (!isDeepStrictEqual(shown, [entries[leafIndex], plain.prove(plainKey(where)), history.map(({ entry }) => entry)]))
    observer.violations.push(`false answer: ${server.name} on /a=${n}, from the notice at ${leafIndex}`);
  if (Number(index.treeSize) + (index.treeSize === leafIndex ? 1 : 0) < acknowledged)
    observer.violations.push(`stale answer: ${server.name} had ${acknowledged} entries, and covers ${index.treeSize}`);
  return answer;
}

/** Once the faults are over, every server must answer again. */
export async function expectLookups(world) {
  const { scheduler, observer, writers, readers } = world;
  // A request that was held up by a fault may still change the rules, so they are set again before each try.
  for (const server of [...writers, ...readers]) {
    let answer = null;
    for (let tries = 0; tries < 20 && !answer?.notice; tries++) {
      await writers[0].setRules(RULES[1]);
      answer = await lookUp(world, server, 0);
      if (!answer?.notice) await scheduler.sleep(3000);
    }
    if (!answer?.notice) observer.violations.push(`no lookups: ${server.name}: ${answer?.message}`);
  }
}

/** Checks every notice that anybody was shown. No client of the simulation sends a lookalike. */
export function checkNotices({ history, violations }) {
  const entries = history.map((entry) => JSON.parse(entry));
  let [rules, lastUserEntry, covered] = [{ at: -1, json: undefined }, -1, 0];
  for (const [at, entry] of entries.entries()) {
    const problem = (what) => violations.push(`false notice: the one at ${at} ${what}`);
    if (!entry.type) lastUserEntry = at;
    else if (!plainIsNotice(entry, at, ISSUER)) problem('is not signed for that place');
    else if (entry.rules) {
      if (isDeepStrictEqual(entry.rules, rules.json)) problem('repeats the rules');
      rules = { at, json: entry.rules };
    } else {
      const { fields, root } = entry.index;
      const size = Number(entry.index.treeSize);
      if (!isDeepStrictEqual(fields, rules.json.indexes)) problem('is not of the indexes in force');
      if (root !== plainIndex(fields, entries.slice(0, size), ISSUER).root) problem('has the wrong root');
      if (size <= covered || size <= rules.at || size > at) problem(`covers ${size} entries`);
      const kidOf = ({ signature }) => signature.split('.')[0];
      const previous = entries.slice(0, at).findLast((each) => each.index);
      if (Math.max(lastUserEntry, rules.at) < covered && kidOf(previous) === kidOf(entry))
        problem('was caused by notices alone');
      covered = size;
    }
  }
}
