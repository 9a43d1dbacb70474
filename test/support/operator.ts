// An operator who types the commands of docs/operations.md. Only the paths and the ports differ from the page's.
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './logs.js';
import { ROOT, run } from './process.js';
import { current } from './release.js';

/** The shell blocks between a heading of the page and the next heading. */
export function stepsUnder(heading) {
  const sections = readFileSync(`${ROOT}docs/operations.md`, 'utf8').split(/^#+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```(?:ba)?sh\n(.*?)^```/gms)].map(([, code]) => code);
}

export function operator() {
  const cwd = tempFolder();
  const localised = (line) => line.replace(/\/(var\/lib|mnt)\//g, `${cwd}/`);
  mkdirSync(localised('/mnt/other'));
  const state = { server: undefined };

  /**
   * Types the lines one by one, and throws at the first that fails. A server keeps running as `state.server`, and
   * later commands reach it. Returns the output of the last command.
   */
  async function type(lines, version = current) {
    let output = '';
    for (const line of localised(lines).trim().split('\n')) {
      if (line.startsWith('treering serve')) {
        state.server = await version.listen(line.split(' ').slice(1), { cwd, env: { TREERING_WORKERS: '1' } });
        continue;
      }
      const script = `treering() { "${process.execPath}" "${version.main}" "$@"; }; ${line}`;
      const env = { TREERING_URL: state.server?.url };
      const { code, stdout, stderr } = await run('bash', ['-eo', 'pipefail', '-c', script], { cwd, env });
      if (code !== 0) throw new Error(`${line} exited with ${code}: ${stderr}`);
      output = stdout;
    }
    return output;
  }

  return { state, type, pathOf: (name) => join(cwd, name) };
}
