/** Runs once for the whole run and once for each project. */
export default function announce(project) {
  if (project.name !== 'quick' || process.env.TREERING_CORPUS) return;
  console.warn('Skipping the tests of public data: TREERING_CORPUS does not name a corpus folder.');
}
