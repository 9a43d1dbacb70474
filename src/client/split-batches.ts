import { about, count, TreeringError } from '../errors.js';
import type { Receipt } from '../formats/hcs27/proofs.js';
import type { Client } from './client.js';
import { TooLargeError } from './refusal.js';

/** A smaller body fits in the sockets' buffers, so its sender gets to read the refusal. */
const BUFFERED_BYTES = 64 * 1024;

/**
 * Appends batches in order, and yields the entries and receipts of each request. A batch that a proxy refuses as too
 * large is sent in halves, and later batches start at the size that got through. So a batch is not all or none.
 */
export async function* appendInParts(
  client: Client,
  batches: AsyncIterable<Uint8Array[]>,
): AsyncGenerator<{ entries: Uint8Array[]; receipts: Receipt[] }> {
  let maxBytes = Number.POSITIVE_INFINITY;
  let sent = 0;
  for await (const batch of batches) {
    for (let start = 0; start < batch.length; ) {
      let end = start + 1;
      let bytes = batch[start].length + 1;
      while (end < batch.length && bytes + batch[end].length + 1 <= maxBytes) bytes += batch[end++].length + 1;
      const entries = batch.slice(start, end);
      const receipts = await client.appendCanonical(entries).catch((error) => {
        const mayBeTooLarge = error instanceof TooLargeError || (bytes > BUFFERED_BYTES && wasCutOff(error));
        if (entries.length > 1 && mayBeTooLarge) return;
        // A log numbers the entry that it refuses from the start of the request.
        throw sent === 0 ? error : about(`in the batch after the first ${count(sent, 'entry', 'entries')}`, error);
      });
      if (!receipts) {
        maxBytes = bytes / 2;
        continue;
      }
      yield { entries, receipts };
      sent += entries.length;
      start = end;
    }
  }
}

/** Some proxies close the connection on a body that is too large, and their 413 is lost with it. */
function wasCutOff(error: unknown): boolean {
  const code = error instanceof TreeringError && (error.cause as { cause?: { code?: string } })?.cause?.code;
  return code === 'EPIPE' || code === 'ECONNRESET';
}
