import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { ROOT, run } from '../../support/process.js';

const FOLDER = `${ROOT}test/interop/python`;
export const hasPython = existsSync(`${FOLDER}/.venv`);
if (!hasPython)
  console.warn('Skipping the tests against Python libraries: docs/development.md says how to install them.');

export async function python(script, args = [], input = '') {
  const { code, stdout, stderr } = await run(`${FOLDER}/.venv/bin/python`, [`${FOLDER}/${script}`, ...args], { input });
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}
