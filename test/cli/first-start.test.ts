import { chmodSync, chownSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Hono } from 'hono';
import { describe, expect, onTestFinished, test } from 'vitest';
import { copyOf, served, tempFolder, tempLog } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { MAIN, run, serve, treering } from '../support/process.js';

describe('a first start that fails leaves nothing decided', () => {
  test('so the log can still be given its origin', async () => {
    const [data, elsewhere] = [tempFolder(), tempFolder()];
    const policy = join(elsewhere, 'no-witnesses.policy');
    writeFileSync(policy, noteSigner('log.example').vkey);
    for (const [args, message, env] of [
      [['--port', new URL(await served(new Hono())).port], /cannot listen/],
      [['--port', 0, '--policy', policy], /needs witnesses/],
      [['--port', 0, '--guard', join(elsewhere, 'unmounted/guard')], /unmounted.* does not exist/],
      [['--port', 0], /without spaces/, { TREERING_TOKEN: 'two words' }],
    ]) {
      const failed = await treering(['serve', '--data', data, ...args], { env });
      expect(failed).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
    }
    const server = await serve(data, ['--origin', 'log.example']);
    onTestFinished(() => server.stop());
    expect(server.token).toMatch(/^trg_/);
    expect((await (await fetch(`${server.url}/v1/info`)).json()).origin).toBe('log.example');
  });

  test.each([[['witness', '--name', 'typo.example']], [['stac', 'serve']]])('also of %s', async (command) => {
    const data = tempFolder();
    const { code } = await treering([...command, '--data', data, '--port', new URL(await served(new Hono())).port]);
    expect([code, readdirSync(data)]).toEqual([2, []]);
  });
});

test.each([
  [['--host', '0.0.0.0'], true],
  [['--host', '0.0.0.0', '--origin', 'log.example'], false],
  [[], false],
])('serve %s warns that the log is named localhost: %s', async (args, warns) => {
  const { stderr } = await (await serve(tempFolder(), args)).stop();
  expect(/"level":"warn".*named \\"localhost\\".*--origin/.test(stderr)).toBe(warns);
});

test('a folder or a file that cannot be written is named, with the user who needs it', async ({ skip }) => {
  // Root may write anywhere, so the commands then run as another user.
  const isRoot = process.getuid() === 0;
  const uid = isRoot ? 65_534 : process.getuid();
  const parent = tempFolder();
  chmodSync(parent, 0o755);
  const locked = join(parent, 'locked');
  mkdirSync(locked, { mode: 0o555 });
  const { log, data } = await tempLog({ data: join(parent, 'data') });
  await log.close();
  if (isRoot) for (const name of ['', ...readdirSync(data, { recursive: true })]) chownSync(join(data, name), uid, uid);
  chmodSync(join(data, 'log.db'), 0o444);

  const cases = [
    [['serve', '--port', '0', '--data', locked], `write to the folder ${locked}`],
    [['serve', '--port', '0', '--data', join(locked, 'new/data')], `create the folder ${locked}/new/data`],
    [['serve', '--port', '0', '--data', data], `write to the file ${data}/log.db`],
    [['tokens', 'create', '--data', data], `write to the file ${data}/log.db`],
    [['backup', '--data', data, join(locked, 'copy')], `create the folder ${locked}/copy`],
    [['witness', '--name', 'w', '--port', '0', '--data', locked], `write to the folder ${locked}`],
    [['stac', 'serve', '--port', '0', '--data', locked], `write to the folder ${locked}`],
    [['monitor', '--url', 'http://127.0.0.1:1', '--once', '--state', locked], `write to the folder ${locked}`],
  ];
  const script = `
    const { run } = await import(${JSON.stringify(MAIN.replace('main.js', 'run.js'))});
    const io = { stdout: process.stdout, stderr: process.stdout, env: {}, stopSignal: () => AbortSignal.abort() };
    const cases = (folder) => JSON.parse(process.argv[1].replaceAll(${JSON.stringify(parent)}, folder));
    if (process.getuid() === 0) {
      // A first run in a copy loads all the code, which the other user may not be allowed to read.
      for (const args of cases(process.argv[2])) await run(args, { ...io, stdout: process.stderr, stderr: process.stderr });
      process.setuid(${uid});
    }
    for (const args of JSON.parse(process.argv[1])) console.log('exit', await run(args, io));`;
  const { stdout, stderr } = await run(process.execPath, [
    '--input-type=module',
    '-e',
    script,
    JSON.stringify(cases.map(([args]) => args)),
    copyOf(parent),
  ]);
  skip(stderr.includes('setuid() disabled'), 'this build of Node cannot give up root');
  expect(stdout.trimEnd().split(/(?<=exit \d)\n/)).toEqual(
    cases.map(([, what]) =>
      expect.stringMatching(new RegExp(`cannot ${what}.*runs as the user .*uid ${uid}.*\\nexit 2`)),
    ),
  );
});
