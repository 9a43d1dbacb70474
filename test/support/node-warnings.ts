import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/**
 * Fails the run if Node gives a warning in a test, or in any process or thread that a test starts. They all inherit a
 * variable that makes Node append its warnings to one file. Vitest calls this for the whole run and for each suite.
 */
export default function failOnNodeWarnings() {
  if (process.env.NODE_REDIRECT_WARNINGS) return;
  const folder = mkdtempSync(join(tmpdir(), 'treering-warnings-'));
  const file = join(folder, 'warnings');
  process.env.NODE_REDIRECT_WARNINGS = file;
  process.env.NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --trace-warnings`;

  return () => {
    if (existsSync(file)) {
      console.error(`The tests fail because Node gave warnings:\n${readFileSync(file, 'utf8')}`);
      process.exitCode = 1;
    }
    rmSync(folder, { recursive: true });
  };
}
