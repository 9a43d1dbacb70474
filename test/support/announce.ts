import { hasPostgres } from './postgres.js';

/** Runs once for the whole run and once for each project. */
export default function announce(project) {
  if (project.name !== 'quick') return;
  if (!process.env.TREERING_CORPUS)
    console.warn('Skipping the tests of public data: TREERING_CORPUS does not name a corpus folder.');
  if (!hasPostgres) console.warn('Skipping the tests on PostgreSQL: its server is not installed.');
}
