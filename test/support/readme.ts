import { readFileSync } from 'node:fs';
import { expect, onTestFinished, vi } from 'vitest';
import { ROOT, run, start } from './process.js';
import { expectShown, stepsOf } from './transcript.js';

/** The code blocks of one language in a Markdown file. */
export function blocksOf(file, language) {
  const blocks = readFileSync(ROOT + file, 'utf8').matchAll(/^```(\w*)\n(.*?)^```/gms);
  return [...blocks].filter(([, name]) => name === language).map(([, , code]) => code);
}

/** Types the README's commands into two terminals in `cwd`. Only the port differs: it is a free one. */
export async function followReadme(cwd, env = {}) {
  const [first, ...others] = stepsOf('README.md');
  const server = start('bash', ['-ec', first.commands], { cwd, env: { ...env, TREERING_PORT: '0' }, detached: true });
  onTestFinished(() => server.stop());
  const [pasted, url] = await vi.waitUntil(
    () => {
      if (server.child.exitCode !== null) throw new Error(server.output.stderr);
      return /curl (\S+)\/v1\/entries .*\n/.exec(server.output.stdout);
    },
    { timeout: 1_000_000, interval: 200 },
  );
  expect(JSON.parse((await run('bash', ['-c', pasted])).stdout)).toMatchObject({ leafIndex: '0' });

  const options = { cwd, env: { ...env, TREERING_PORT: new URL(url).port } };
  const terminal = (script) => run('bash', ['-euc', script.replaceAll('http://127.0.0.1:8027', url)], options);
  const { code, stdout, stderr } = await terminal(others.map(({ commands }) => commands).join(''));
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/^Verified: the entry is at index 1 in the tree of size 2, signed by localhost/m);
  for (const { shown } of others) expectShown(stdout, shown);
  return { terminal, stop: server.stop };
}
