let isAnnounced = false;

export default function announce() {
  if (isAnnounced || process.env.TREERING_CORPUS) return;
  isAnnounced = true;
  console.warn('Skipping the tests of public data: TREERING_CORPUS does not name a corpus folder.');
}
