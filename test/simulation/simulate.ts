// One run of the fault simulation: clients write and read while faults strike, then the faults end and the log must
// take writes again, or say why not. docs/development.md says how to replay a seed.
import { confirmDatabase, resetClock } from '../../src/log/admin/recover.js';
import { FAULTS } from './faults.js';
import { checkNotices, expectLookups, useLookups } from './lookups.js';
import { World } from './world.js';

const FAULTY_MS = 12_000;
/** Every fault has ended this long after it struck. */
const LONGEST_FAULT_MS = 14_000;

/** Returns the broken promises of one seed, with its set-up and its trace. Call `useInstantCrypto` first. */
export async function simulate(seed) {
  const world = new World(seed);
  const { scheduler, observer, setup, trace } = world;
  const outcome = await scheduler.run(story(world));
  observer.checkRoot();
  checkNotices(observer);
  return { seed, setup, outcome, entries: observer.history.length, violations: observer.violations, trace };
}

async function story(world) {
  const lookups = world.setup.hasRules && useLookups(world, FAULTY_MS + 2000);
  await Promise.all([strikeFaults(world), write(world, 'a'), write(world, 'b'), read(world), lookups]);
  await world.scheduler.sleep(LONGEST_FAULT_MS);
  return expectRecovery(world);
}

/** Each run has a few kinds of fault and no others, so that those few meet each other often. */
async function strikeFaults(world) {
  const { scheduler, setup } = world;
  const kinds = Object.entries(FAULTS).filter(([, { applies }]) => (applies?.(setup) ?? true) && scheduler.chance(40));
  while (kinds.length > 0 && scheduler.now < FAULTY_MS) {
    const [name, { strike }] = scheduler.pick(kinds);
    if (scheduler.now > 0) {
      world.note(name);
      strike(world);
    }
    await scheduler.sleep(1 + scheduler.random(scheduler.pick([100, 2500])));
  }
}

/** A client sends its entry to any server, and sends it again, often before the answer, until it has a receipt. */
async function write({ scheduler, writers, strays }, client) {
  let n = 0;
  for (; scheduler.now < FAULTY_MS + 2000; await scheduler.sleep(scheduler.random(1200))) {
    const sent = n;
    Promise.resolve(scheduler.pick([...writers, ...strays]).append(`{"${client}":${n}}`)).then((answer) => {
      if (answer?.proof && n === sent) n++;
    });
  }
}

async function read({ scheduler, writers, readers, strays }) {
  for (; scheduler.now < FAULTY_MS + 2000; await scheduler.sleep(scheduler.random(600)))
    scheduler.pick([...writers, ...readers, ...strays]).head();
}

/** Tries for a minute. Gives the first receipt, or the first refusal that says that the log has stopped signing. */
async function lastWordOf({ scheduler }, server, entry) {
  let answer = null;
  for (const deadline = scheduler.now + 60_000; scheduler.now < deadline; await scheduler.sleep(1000)) {
    answer = await server.append(entry);
    if (answer?.proof || /(stopped signing|refusing to sign): ./.test(answer?.message)) break;
  }
  return answer;
}

async function expectRecovery(world) {
  const { scheduler, observer, writers, strays } = world;
  const askAll = (round) => Promise.all(writers.map((server, i) => lastWordOf(world, server, `{"${round}":${i}}`)));
  const isUnconfirmed = (answer) => /confirm-database/.test(answer?.message);
  let answers = await askAll('healed');
  if (world.mayStop && answers.some(isUnconfirmed)) {
    // The operator does as docs/scaling.md says: stops the copies, starts each server once, and then confirms.
    for (const { process } of strays) process.kill();
    for (const server of writers) server.restart(0);
    await askAll('restarted');
    await world.command('confirm-database', scheduler.pick(writers), confirmDatabase);
    await scheduler.sleep(3000);
    answers = await askAll('confirmed');
  }

  const stuck = answers.filter((answer) => !answer?.proof);
  const isExplained = (answer) => world.mayStop && /(stopped signing|refusing to sign): ./.test(answer?.message);
  for (const answer of stuck)
    if (!isExplained(answer)) observer.violations.push(`stuck: ${answer?.message ?? 'no answer'}`);
  const mustHoldAll = !world.mayStop || stuck.length < answers.length;
  if (mustHoldAll && !observer.isHeldBy(world.primary))
    observer.violations.push('lost: the database lacks an entry that was shown');
  if (stuck.length > 0) return 'stopped';
  if (world.setup.hasRules) await expectLookups(world);
  await expectTrueTime(world);
  return 'recovered';
}

/** A head may be dated in the future only by a server that started with a wrong clock, and a reset must end that. */
async function expectTrueTime(world) {
  const { scheduler, observer, writers } = world;
  const isAhead = (seconds) => seconds > scheduler.trueTime / 1000 + 120;
  if (!isAhead(observer.latestTimestamp)) return;
  if (!writers.some((server) => server.startedAhead))
    observer.violations.push('misdated: a leap of the clock was signed');
  await world.command('reset-clock', writers[0], resetClock);
  await scheduler.sleep(3000);
  observer.latestTimestamp = 0;
  for (const [i, server] of writers.entries()) await lastWordOf(world, server, `{"reset":${i}}`);
  if (isAhead(observer.latestTimestamp)) observer.violations.push('misdated: heads stay in the future after a reset');
}

/** Runs seeds until one breaks a promise, and returns that run. Returns undefined if none does. */
export async function firstFailure(seeds, onRun = (_run) => {}) {
  for (const seed of seeds) {
    const run = await simulate(seed);
    onRun(run);
    if (run.violations.length > 0) return run;
  }
}

export const seedsFrom = (first, count) => Array.from({ length: count }, (_, i) => first + i);
