import { naming } from '../errors.js';
import { canonicalRecord } from '../formats/json/records.js';
import { type Input, recordsOf } from './input.js';

const BATCH_ENTRIES = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
/** When a pipe stays silent this long, the entries read so far are yielded, so that `tail -f` works. */
const SILENCE_MS = 200;

/** Reads the inputs to their end, and returns the number of entries. Throws for the first entry that a log would refuse. */
export async function checkEntries(
  inputs: Input[],
  progress?: (entries: number) => void,
  checkMore?: (canonical: Uint8Array) => void,
): Promise<number> {
  let entries = 0;
  for (const input of inputs) {
    let position = 0;
    for await (const some of recordsOf(input, canonicalRecord)) {
      if (checkMore) for (const entry of some) naming(`${input.name}: entry ${++position}`, () => checkMore(entry));
      entries += some.length;
      progress?.(entries);
    }
  }
  return entries;
}

/** Yields the canonical entries of the inputs, in batches that are within every log's limits. */
export async function* batchesOf(inputs: Input[]): AsyncGenerator<Uint8Array[]> {
  let batch: Uint8Array[] = [];
  let bytes = 0;
  function take(): Uint8Array[] {
    const taken = batch;
    [batch, bytes] = [[], 0];
    return taken;
  }
  for (const input of inputs) {
    const reader = recordsOf(input, canonicalRecord);
    for (;;) {
      const reading = reader.next();
      if (batch.length > 0 && (await outlasts(reading, SILENCE_MS))) yield take();
      const { done, value } = await reading;
      if (done) break;
      for (const entry of value) {
        bytes += entry.length;
        if (batch.push(entry) >= BATCH_ENTRIES || bytes >= BATCH_BYTES) yield take();
      }
    }
  }
  if (batch.length > 0) yield batch;
}

function outlasts(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => resolve(true), ms);
    const finish = (): void => {
      clearTimeout(timer);
      resolve(false);
    };
    work.then(finish, finish);
  });
}
