import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Io } from '../../src/cli/io.js';
import { createProgram } from '../../src/cli/program.js';
import { TOKEN, tempFolder, tempServer } from '../support/logs.js';
import { MAIN, serve, start, treering } from '../support/process.js';

/** The flags that a command would run with, and what it says on stderr while it reads them. Nothing is started. */
function parsed(path, env, args = []) {
  const stderr = new PassThrough().setEncoding('utf8');
  let command = createProgram(new Io({ env, stderr, stdout: new PassThrough() }));
  for (const name of path.split(' ')) command = command.commands.find((each) => each.name() === name);
  command.parseOptions(args);
  return { ...command.opts(), stderr: stderr.read() ?? '' };
}

test('commands that run at once each have their own input, environment, exit code and stop signal', async () => {
  const [a, b] = [await serve(tempFolder()), await serve(tempFolder())];
  onTestFinished(() => Promise.all([a.stop(), b.stop()]));
  const { url } = await tempServer();
  expect((await a.stop()).code).toBe(0);
  const add = (TREERING_URL, TREERING_TOKEN, input) =>
    treering(['add', '-', '--retries', '0'], { env: { TREERING_URL, TREERING_TOKEN }, input });
  const proof = (leafIndex) => expect.stringContaining(`"leafIndex":"${leafIndex}"`);
  expect(
    await Promise.all([add(url, TOKEN, '{} {"n":1}'), add(url, 'wrong', '{}'), add(b.url, b.token, '{}')]),
  ).toMatchObject([
    { code: 0, stdout: proof(1) },
    { code: 2, stdout: '' },
    { code: 0, stdout: proof(0) },
  ]);
  expect(process.exitCode).toBeUndefined();
});

test('a reader of stderr that has left does not turn the exit code into that of a false proof', async () => {
  const { child, ended } = start(process.execPath, [MAIN, 'verify', '-', '--root', '00'.repeat(32)]);
  child.stderr.destroy();
  child.stdin.end('not a proof');
  expect((await ended).code).toBe(2);
});

test('standard input can be named only once', async () => {
  expect(await treering(['verify', '-', '--root', '00'.repeat(32), '--entry', '-'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('"-" can be given only once'),
  });
});

describe('a setting', () => {
  test('comes from its flag, then from its variable, then from its default', () => {
    const env = { TREERING_PORT: '1', TREERING_RATE_LIMIT: '2.5', TREERING_HOST: '', TREERING_READ_ONLY: 'yes' };
    expect(parsed('serve', env)).toMatchObject({ port: 1, rateLimit: 2.5, host: '127.0.0.1', readOnly: true });
    expect(parsed('serve', { TREERING_PORT: 'junk' }, ['--port', '3'])).toMatchObject({ port: 3, stderr: '' });
    for (const off of ['', '0', 'false', 'No', 'OFF'])
      expect(parsed('serve', { TREERING_PRIVATE: off })).not.toHaveProperty('private');
  });

  test('names its variable in the help, and in the error for a wrong value', async () => {
    expect((await treering(['serve', '--help'])).stdout).toMatch(/default:\s+8027,\s+env:\s+TREERING_PORT/);
    for (const [variable, value] of [
      ['TREERING_PORT', 'http://localhost:8027'],
      ['TREERING_LOG_LEVEL', 'loud'],
    ]) {
      expect(await treering(['serve', '--data', tempFolder()], { env: { [variable]: value } })).toMatchObject({
        code: 2,
        stderr: expect.stringContaining(`value '${value}' from env '${variable}' is invalid`),
      });
    }
  });

  test.each([
    ['serve', 'TREERING_PORT', 'tcp://10.0.0.7:8027', 8027],
    ['serve', 'TREERING_PORT', 'tcp://[fd00::7]:443', 8027],
    ['witness', 'TREERING_WITNESS_PORT', 'udp://10.0.0.7:80', 8028],
    ['stac serve', 'TREERING_STAC_PORT', 'sctp://10.0.0.7:80', 8029],
  ])('of %s ignores the service link %s=%s', (command, variable, value, port) => {
    expect(parsed(command, { [variable]: value })).toMatchObject({
      port,
      stderr: expect.stringContaining(`ignoring ${variable}=${value}`),
    });
  });

  test("ignores the name of a Docker link, which would become a witness's name for good, but no other name or path", () => {
    const linked = parsed('witness', { TREERING_WITNESS_NAME: '/web/treering-witness' });
    expect([linked.name, linked.stderr]).toEqual([undefined, expect.stringContaining('ignoring')]);
    const env = {
      TREERING_WITNESS_NAME: 'example.com/treering-witness',
      TREERING_WITNESS_DATA: '/srv/treering-witness',
    };
    expect(parsed('witness', env)).toMatchObject({
      name: env.TREERING_WITNESS_NAME,
      data: env.TREERING_WITNESS_DATA,
      stderr: '',
    });
  });
});
