import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MAGIC, readOts } from '../../src/formats/opentimestamps/codec.js';
import { claimsOf } from '../../src/formats/opentimestamps/tree.js';
import { stamp } from '../../src/timestamps/stamp.js';
import { calendar, TRANSACTION } from '../support/calendar.js';
import { corpusPath, hasCorpus } from '../support/corpus.js';
import { tempFolder } from '../support/logs.js';
import { jsonLines, treering } from '../support/process.js';
import { hex, sha256 } from '../support/reference.js';

const says = (code, stream, text) => ({ code, [stream]: expect.stringMatching(text) });
const each = (flag, calendars) => calendars.map(({ url }) => `${flag} ${url}`).join(' ');
const fetchesAt = ({ asked }) => asked.filter((path) => path.startsWith('/timestamp/')).length;

/** A server that takes requests and never answers. */
async function silentCalendar() {
  const asked = [];
  const server = createServer(({ url }) => asked.push(url));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, asked };
}

/** A folder of files that hold their own names. `stamp` and `upgrade` use the given calendars. */
function folderWith(names, calendars) {
  const cwd = tempFolder();
  for (const name of names) writeFileSync(join(cwd, name), name);
  const call = (line, input?) => treering(line.split(' '), { cwd, input });
  return {
    call,
    path: (name) => join(cwd, name),
    stamp: (files = names.join(' ')) => call(`ots stamp ${files} ${each('--calendar', calendars)}`),
    upgrade: (more = '') =>
      call(`ots upgrade ${names.map((name) => `${name}.ots`).join(' ')} ${each('--allow', calendars)}${more}`),
  };
}

describe('stamping many files', () => {
  test('asks each calendar once to stamp and once to upgrade, and every proof verifies by itself', async () => {
    const names = ['a', 'b', 'c', 'd', 'e'];
    const calendars = [await calendar(), await calendar()];
    const { call, path, stamp, upgrade } = folderWith(names, calendars);
    expect((await stamp(`${names.join(' ')} ./a`)).stdout.match(/^Wrote/gm)).toHaveLength(5);
    expect(calendars.map(({ asked }) => asked)).toEqual([['/digest'], ['/digest']]);
    calendars[0].confirm();
    expect(await upgrade()).toMatchObject(says(0, 'stderr', /^[^\n]*Pending confirmation[^\n]*\n$/));
    expect(calendars.map(fetchesAt)).toEqual([1, 1]);
    const nonces = new Set();
    for (const name of names) {
      expect(await call(`ots verify ${name}.ots --header ${calendars[0].header}`)).toMatchObject({ code: 0 });
      const bytes = readFileSync(path(`${name}.ots`));
      expect(names.filter((other) => bytes.includes(Buffer.from(sha256(Buffer.from(other)))))).toEqual([name]);
      nonces.add(hex(readOts(bytes).timestamp.edges[0].argument));
    }
    expect(nonces.size).toBe(5);
  });

  test('asks and writes nothing if one file cannot be read', async () => {
    const stand = await calendar();
    const { path, stamp } = folderWith(['a'], [stand]);
    expect(await stamp('a gone')).toMatchObject(says(2, 'stderr', /cannot read gone/));
    expect([stand.asked, existsSync(path('a.ots'))]).toEqual([[], false]);
  });

  test('leads every digest to one commitment at each size, and does not wait out a silent calendar', async () => {
    const [stand, silent] = [await calendar(), await silentCalendar()];
    for (let size = 1; size <= 9; size++) {
      const warnings = [];
      const digests = Array.from({ length: size }, () => sha256(Buffer.of(0)));
      const proofs = await stamp(digests, {
        calendars: [silent.url, stand.url],
        needed: 1,
        timeoutMs: 3_600_000,
        patienceMs: 0,
        warn: (url) => warnings.push(url),
      });
      const commitments = proofs.flatMap(({ timestamp, digest }) => claimsOf(timestamp, digest));
      expect([commitments.length, warnings]).toEqual([size, [silent.url]]);
      expect(new Set(commitments.map(({ message }) => hex(message))).size).toBe(1);
      const answer = await fetch(`${stand.url}/timestamp/${hex(commitments[0].message)}`);
      expect(await answer.text()).toMatch(/^Pending/);
    }
  });

  test("passes on a calendar's reason to refuse", async () => {
    const stand = await calendar();
    stand.intercept = () => new Response('digest too long', { status: 400 });
    expect(await folderWith(['a'], [stand]).stamp()).toMatchObject(says(3, 'stderr', /400 "digest too long"/));
  });
});

describe('upgrading', () => {
  test('says what each calendar answered, and gives up only when all have lost the commitment', async () => {
    const calendars = await Promise.all([48, 48, 48].map((hoursAgo) => calendar({ hoursAgo })));
    const { path, stamp, upgrade } = folderWith(['a'], calendars);
    await stamp();
    const stamped = readFileSync(path('a.ots'));
    calendars[1].mine();
    calendars[2].lose();
    const { code, stdout, stderr } = await upgrade(' --json');
    const [{ status, calendars: answers }] = jsonLines(stdout);
    expect([code, status]).toEqual([3, 'pending']);
    expect(calendars.map(({ url }) => answers.find(({ calendar }) => calendar === url))).toMatchObject([
      { status: 'pending', detail: expect.stringContaining('"Pending confirmation in Bitcoin blockchain"') },
      { status: 'pending', detail: expect.stringContaining(`${TRANSACTION}; waiting for 5 confirmations"`) },
      { status: 'lost', detail: expect.stringMatching(/"Not found".*2 days ago/) },
    ]);
    for (const { calendar, detail } of answers) expect(stderr).toContain(`${calendar}: ${detail}\n`);

    for (const { lose } of calendars) lose();
    expect(await upgrade()).toMatchObject(says(1, 'stdout', /^a.ots: every calendar has lost.*stamp the file again/));
    expect(jsonLines((await upgrade(' --json')).stdout)).toMatchObject([{ status: 'lost' }]);
    expect(readFileSync(path('a.ots'))).toEqual(stamped);
  });

  test.each([
    ['is young', 23, undefined, 'pending'],
    ['is dated in the future', -48, undefined, 'pending'],
    ["is a proxy's page", 48, () => new Response('<h1>Not found</h1>\x1b[2J', { status: 404 }), 'failed'],
    ['has another status', 48, () => new Response('Not found', { status: 502 }), 'failed'],
  ])('does not take "Not found" for a loss if it %s', async (_name, hoursAgo, intercept, status) => {
    const stand = await calendar({ hoursAgo });
    const { stamp, upgrade } = folderWith(['a'], [stand]);
    await stamp();
    stand.lose();
    stand.intercept = intercept;
    const { code, stdout, stderr } = await upgrade(' --json');
    expect([code, ...jsonLines(stdout)]).toMatchObject([3, { status: 'pending', calendars: [{ status }] }]);
    expect(stderr).not.toContain('\x1b');
  });

  test('does not give up while a calendar was not asked, and advises a new stamp after a week', async () => {
    const [lost, other] = [await calendar({ hoursAgo: 8 * 24 }), await calendar({ hoursAgo: 8 * 24 })];
    const { call, stamp } = folderWith(['a'], [lost, other]);
    await stamp();
    lost.lose();
    expect(await call(`ots upgrade a.ots --allow ${lost.url}`)).toMatchObject({
      ...says(3, 'stderr', /not on the allow-list/),
      stdout: 'a.ots: still pending\n',
    });
    expect(await call(`ots upgrade a.ots ${each('--allow', [lost, other])}`)).toMatchObject(
      says(3, 'stdout', /still pending after 8 days.*stamp the file again/),
    );
  });

  test('asks a silent calendar only once in a run', async () => {
    const stand = await silentCalendar();
    const { path, upgrade } = folderWith(['a', 'b'], [stand]);
    const pending = [
      Buffer.from('0083dfe30d2ef90c8e', 'hex'),
      Buffer.of(stand.url.length + 1, stand.url.length),
      Buffer.from(stand.url),
    ];
    for (const name of ['a', 'b'])
      writeFileSync(path(`${name}.ots`), Buffer.concat([MAGIC, Buffer.of(1, 8), Buffer.alloc(32, name), ...pending]));
    expect(await upgrade(' --timeout 0.05')).toMatchObject(says(3, 'stderr', /^[^\n]*no answer in 50 ms\n$/));
    expect(fetchesAt(stand)).toBeLessThan(2);
  });

  test('does not call a proof pending that names no calendar', async () => {
    const { call, path } = folderWith([], []);
    const unknown = Buffer.from('00111111111111111100', 'hex');
    writeFileSync(path('a.ots'), Buffer.concat([MAGIC, Buffer.of(1, 8), Buffer.alloc(32), unknown]));
    expect(await call('ots upgrade a.ots')).toMatchObject(says(1, 'stdout', /names no calendar/));
    expect(await call('ots upgrade gone.ots a.ots')).toMatchObject({ code: 2 });
  });

  test.skipIf(!hasCorpus)("reads the time in a real calendar's commitment", async () => {
    // The proof's step "prepend 57cfa5c4" holds the time.
    const { stdout } = await treering(['ots', 'info', corpusPath('opentimestamps/incomplete.txt.ots')]);
    expect(stdout).toContain(`since ${new Date(0x57cfa5c4 * 1000).toISOString().replace('.000', '')}`);
  });
});

describe('verifying a pending proof', () => {
  test('fetches the rest from allowed calendars, and leaves the file as it is', async () => {
    const stand = await calendar();
    const { call, path, stamp } = folderWith(['a', 'b'], [stand]);
    await stamp();
    const [stamped, online] = [readFileSync(path('a.ots')), `--esplora ${stand.url} --allow ${stand.url}`];
    expect(await call(`ots verify a.ots ${online}`)).toMatchObject(says(3, 'stderr', /Pending confirmation/));
    stand.confirm();
    stand.asked.length = 0;
    expect(await call(`ots verify a.ots --header ${stand.header}`)).toMatchObject(says(3, 'stderr', /^treering: /));
    expect(await call(`ots verify a.ots --esplora ${stand.url}`)).toMatchObject(says(3, 'stderr', /allow-list/));
    expect(await call(`ots verify a.ots ${online} --no-upgrade`)).toMatchObject({ code: 3 });
    expect(await call(`ots verify a.ots ${online} --file b`)).toMatchObject(says(1, 'stderr', /file hashes to/));
    expect(stand.asked).toEqual([]);

    expect(await call(`ots verify a.ots ${online}`)).toMatchObject({
      ...says(0, 'stderr', /ots upgrade/),
      stdout: expect.stringMatching(/^Verified/),
    });
    const piped = await call(`ots verify - --file a --header ${stand.header} --allow ${stand.url} --json`, stamped);
    expect(jsonLines(piped.stdout)).toMatchObject([{ verified: true, upgraded: true }]);
    expect(readFileSync(path('a.ots'))).toEqual(stamped);
  });

  test("does not call it false for a calendar's false answer, and says when it is lost", async () => {
    const [stand, chain] = [await calendar({ hoursAgo: 48 }), await calendar()];
    const { call, stamp } = folderWith(['a', 'b'], [stand]);
    await stamp('a');
    await call(`ots stamp b --calendar ${chain.url}`);
    for (const { confirm } of [stand, chain]) confirm();
    const line = `ots verify a.ots --esplora ${chain.url} --allow ${stand.url}`;
    expect(await call(line)).toMatchObject(says(3, 'stderr', /calendars' answer does not verify/));
    stand.lose();
    expect(await call(line)).toMatchObject(says(1, 'stderr', /every calendar has lost/));
  });
});
