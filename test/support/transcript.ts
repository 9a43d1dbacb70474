// Follows a page of the manual as a reader would, and compares what the commands print with what the page shows.
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { freePort, tempFolder } from './logs.js';
import { MAIN, ROOT, run, start } from './process.js';

/** Each block of commands on a page, with the `text` block that follows it at once, if there is one. */
export function stepsOf(page, language = 'sh') {
  const step = new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\`\n(?:\n\`\`\`text\n([^]*?)^\`\`\`)?`, 'gm');
  return [...readFileSync(ROOT + page, 'utf8').matchAll(step)].map(([, commands, shown]) => ({ commands, shown }));
}

/**
 * Expects `output` to hold the lines in `shown`. A value that ends in "…" stands for any value. So does a number, unless
 * it is an exit code, a count of entries or part of a version.
 */
export function expectShown(output, shown) {
  const pattern = shown
    .replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
    .replace(/(?:[\w/-]|\\\+)*…/g, '.+')
    .replace(/(?<!exit code |\\\.|\d)\d+(?!\\\.\d|\d| entr)/g, '\\d+');
  expect(output, `The page shows:\n${shown}`).toMatch(new RegExp(`^${pattern}`, 'm'));
}

/**
 * Runs a page's commands in `folder`, with `treering` on the PATH. A block that starts a server gets a terminal of its own.
 * The others share their exported variables. Only the ports differ from the page: they are free ones.
 */
export async function followPage(page, { folder = tempFolder(), language = 'sh', path = [], env: given = {} } = {}) {
  const tools = tempFolder();
  writeFileSync(join(tools, 'treering'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, { mode: 0o755 });
  writeFileSync(join(tools, 'variables'), '');
  const ports = { 8027: String(await freePort()), 8127: String(await freePort()) };
  const env = { ...given, PATH: [tools, ...path, process.env.PATH].join(delimiter), TREERING_PORT: ports[8027] };
  const secondTerminal = `. "${tools}/variables"; trap 'export -p > "${tools}/variables"' EXIT`;

  const steps = stepsOf(page, language);
  expect(steps.filter(({ shown }) => shown).length).toBeGreaterThan(1);
  for (const { commands, shown } of steps) {
    const script = `exec 2>&1\n${commands.replace(/\b8[01]27\b/g, (port) => ports[port])}`;
    let output: string;
    if (commands.includes('treering serve')) {
      const server = start('bash', ['--norc', '-ec', script], { cwd: folder, env, detached: true });
      onTestFinished(() => server.stop());
      const hasAnswered = () => server.child.exitCode !== null || server.output.stdout.includes('is serving');
      await vi.waitUntil(hasAnswered, { timeout: 600_000 });
      expect(server.child.exitCode, server.output.stdout).toBe(null);
      output = server.output.stdout;
    } else {
      const result = await run('bash', ['--norc', '-eo', 'pipefail', '-c', `${secondTerminal}\n${script}`], {
        cwd: folder,
        env,
      });
      expect(result.code, commands + result.stdout).toBe(0);
      output = result.stdout;
    }
    if (shown) expectShown(output, shown);
  }
}
