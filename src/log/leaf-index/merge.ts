import { RECORD_WORDS } from './key.js';
import type { Layout } from './layout.js';
import type { Run } from './run.js';
import type { DraftFile } from './run-file.js';

/** Syncing as it goes keeps a large merge from leaving the disk so much to write at once that commits would wait. */
const PARTS_PER_SYNC = 16;

/**
 * Writes all but the header of the run that has the records of `inputs`, which are neighbours of one size. Each step
 * makes one part, in a few milliseconds and megabytes. It stops early once `isWanted` returns false.
 */
export async function merge(inputs: Run[], layout: Layout, draft: DraftFile, isWanted: () => boolean): Promise<void> {
  // Each input has fewer buckets, so the keys of a part are in a fraction of as many buckets there.
  const buckets = layout.bucketsPerPart / inputs.length;
  for (let part = 0, written = 0; part < layout.parts && isWanted(); part++) {
    const reading = inputs.map(async (run) => ({
      records: await run.readBuckets(part * buckets, buckets),
      shift: run.layout.start - layout.start,
    }));
    const { filter, directory, records } = layout.encodePart(part, await Promise.all(reading), written);
    await Promise.all([
      draft.write(filter, layout.filterAt(part)),
      draft.write(directory, layout.entryAt(part * layout.bucketsPerPart)),
      draft.write(records, layout.recordAt(written)),
    ]);
    written += records.length / RECORD_WORDS;
    if ((part + 1) % PARTS_PER_SYNC === 0) await draft.sync();
  }
}
