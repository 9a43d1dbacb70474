import { hasPostgres } from './postgres.js';
import { hasNginx, hasShell } from './shell.js';

/** Says which tests of a suite are skipped, and why. Vitest calls it once for the whole run and once for each suite. */
export default function announce({ name }) {
  if (name === 'quick' && !process.env.TREERING_CORPUS)
    console.warn('Skipping the tests of public data: TREERING_CORPUS does not name a corpus folder.');
  if (name === 'postgres' && !hasPostgres)
    console.warn('Skipping the tests on PostgreSQL: its server is not installed.');
  if (name === 'docs' && !hasShell) console.warn("Skipping the docs' examples: they need bash and curl.");
  if (name === 'docs' && !hasNginx) console.warn('Skipping the nginx example: it needs nginx and openssl.');
}
