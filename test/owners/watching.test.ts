// The audit and the monitor, against a log that signs whatever the test asks for.
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { standIn, tempFolder } from '../support/logs.js';
import { acmeRules, flipped, owning, plainOwner } from '../support/owners.js';
import { PlainLog, plainSigner } from '../support/plain-log.js';
import { servePlainLog } from '../support/served-plain-log.js';

const [acme, next] = await Promise.all([plainOwner(), plainOwner('EdDSA')]);
const release = (version = 1) => ({ name: '@acme/app', version });
const ending = (code, text) => ({ code, [code === 0 ? 'stdout' : 'stderr']: expect.stringMatching(text) });

function setRules(log, rules) {
  log.rulesAt = log.size;
  return log.append(log.signed({ rules }));
}

test('the audit judges each entry by the owners of its time, and takes no lookalike for a notice', async () => {
  const log = new PlainLog().append(release(0));
  setRules(log, acmeRules(acme)).append(await acme.sign(release(1)), { name: 'free' });
  setRules(log.rotate(), { owners: [owning('all', {}, next)] }).append(await next.sign(release(2)));
  log.notice();
  const { run } = await servePlainLog(log);
  const state = tempFolder();
  expect(await run('audit', '--state', state)).toMatchObject(ending(0, /and 2 owners' signatures/));
  log.append({ ...log.signed({ rules: {} }), leafIndex: '0' });
  for (const flags of [[], ['--state', state], ['--state', state, '--no-index']])
    expect(await run('audit', ...flags)).toMatchObject(ending(1, /"owner".*entry 7 breaks the rules of entry 4/));
});

test.each([
  ['an unsigned entry', () => release(), /no "signature"/],
  ['a withdrawn key', () => next.sign(release()), /not of this content/],
  ['a name in an array', () => ({ name: ['@acme/app'] }), /holds an array/],
  ['the other form of a signature', (log) => flipped(log.entries[3]), /replays entry 3/],
  ['the same entry again', (log) => log.entries[3], /replays entry 3/],
  ['a copy of an entry from before the rules', (log) => flipped(log.entries[0]), /replays entry 0/],
])('a resumed audit reports %s', async (_, bad, message) => {
  const log = new PlainLog().append(await acme.sign(release(0)));
  setRules(setRules(log, acmeRules(next)), acmeRules(acme)).append(await acme.sign(release()));
  const { run } = await servePlainLog(log);
  const state = tempFolder();
  expect(await run('audit', '--state', state)).toMatchObject({ code: 0 });
  log.append(await bad(log));
  expect(await run('audit', '--state', state)).toMatchObject(ending(1, message));
  truncateSync(join(state, 'signed-entries.bin'), 10);
  expect(await run('audit', '--state', state)).toMatchObject(ending(1, message));
});

test('an audit goes back for what an earlier run did not check', async () => {
  const log = setRules(new PlainLog(), { schema: { required: ['version'] } }).append(release(), {});
  const { run } = await servePlainLog(log);
  const audit = (...flags) => run('audit', '--state', state, ...flags);
  const state = tempFolder();
  expect(await audit()).toMatchObject(ending(0, /not checked against the schema/));
  expect(await audit('--schema')).toMatchObject(ending(1, /"schema".*entry 2 breaks.*'version'/));

  setRules(log, acmeRules(acme)).append(release());
  expect(await audit()).toMatchObject({ code: 1 });
  const { rules: _, ...asOfTheRelease } = JSON.parse(readFileSync(join(state, 'audit.json'), 'utf8'));
  writeFileSync(join(state, 'audit.json'), JSON.stringify(asOfTheRelease));
  expect(await audit()).toMatchObject(ending(1, /entry 4 breaks/));
});

test.each([
  ['a schema that takes too long', { schema: { properties: { a: { pattern: '^(a+)+$' } } } }, /longer than the limit/],
  ['rules of a newer release', { quotas: [] }, /newer release/],
])('the audit cannot tell, and raises no alarm, under %s', async (_, rules, message) => {
  const { run } = await servePlainLog(setRules(new PlainLog(), rules).append({ a: `${'a'.repeat(60)}!` }));
  expect(await run('audit', '--schema', '--grace', 0)).toMatchObject(ending(3, message));
});

test('the audit accuses nobody if rules under a key that it lacks may have allowed the entry', async () => {
  const log = setRules(new PlainLog(), acmeRules(acme));
  log.append(log.signed({ rules: {} }, { signer: plainSigner() }), release());
  const { run } = await servePlainLog(log);
  expect(await run('audit', '--grace', 0)).toMatchObject(ending(3, /entry 1 may be a notice/));
});

test('the monitor reports each change of the rules once, even one that the log takes back and denies', async () => {
  const log = new PlainLog().append({ n: 1 });
  const { run } = await servePlainLog(log);
  const posted = [];
  const webhook = await standIn(async (request) => Response.json(posted.push((await request.json()).leafIndex)));
  const state = tempFolder();
  async function changes() {
    const { code, stdout } = await run('monitor', '--once', '--state', state, '--webhook', webhook);
    expect(code).toBe(0);
    return stdout.split('\n').filter((line) => line.startsWith('rules: '));
  }
  expect(await changes()).toEqual([]);
  setRules(setRules(log, { schema: true }), acmeRules(acme));
  expect(await changes()).toEqual([
    'rules: entry 1 sets the rules: "schema" added',
    'rules: entry 2 sets the rules: the owner "acme" added; "schema" removed',
  ]);
  setRules(log, acmeRules(next)).append(await next.sign(release()), log.entries[1]);
  setRules(log, acmeRules(acme)).rulesAt = 2;
  expect(await changes()).toEqual([3, 6].map((n) => `rules: entry ${n} sets the rules: the owner "acme" changed`));
  expect(await changes()).toEqual([]);
  expect(posted).toEqual(['1', '2', '3', '6']);
});

test('a monitor that cannot get the rules warns, and with --scan finds them in the entries', async () => {
  const front = await servePlainLog(setRules(new PlainLog(), acmeRules(acme)));
  front.intercept = (path) => (path === '/v1/rules' ? new Response('', { status: 403 }) : undefined);
  const monitor = (...flags) => front.run('monitor', '--once', '--grace', 0, '--state', tempFolder(), ...flags);
  expect(await monitor()).toMatchObject(ending(0, /rules were not checked/));
  expect(await monitor('--scan')).toMatchObject(ending(0, /entry 0 sets the rules/));
});
