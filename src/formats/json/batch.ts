import { naming, TreeringError } from '../../errors.js';
import { canonicalEntry, type Entry } from './entry.js';
import { LIMITS } from './limits.js';

/** The canonical bytes of each entry of a batch. A refusal names the entry, counting from 1. */
export function canonicalBatch(entries: readonly Entry[]): Uint8Array[] {
  if (!Array.isArray(entries)) throw new TreeringError('invalid_argument', 'a batch must be an array of entries');
  if (entries.length === 0) throw emptyBatch();
  if (entries.length > LIMITS.batchEntries) throw batchTooLarge();
  let bytes = 0;
  return Array.from(entries, (entry, position) => {
    const canonical = naming(`entry ${position + 1}`, () => canonicalEntry(entry));
    bytes += canonical.length;
    if (bytes > LIMITS.batchBytes) throw batchTooLarge();
    return canonical;
  });
}

export function emptyBatch(): TreeringError {
  return new TreeringError('empty_batch', 'the batch holds no entries');
}

export function batchTooLarge(): TreeringError {
  const limits = `${LIMITS.batchEntries} entries and ${LIMITS.batchBytes} bytes`;
  return new TreeringError('batch_too_large', `the batch passes the limit of ${limits}; split it`);
}
