// Bounds the download of an asset. A sound file may take hours, so the limit is on its pace and not on its whole time.
import { count } from '../errors.js';

const PACE_KIB = 64;
const PACE_SECONDS = 60;
const MAX_UNSIZED_GIB = 100;
/** The checksum decides even if file:size is out of date, so a file is read to twice that size, and at least this far. */
const MIN_LIMIT_BYTES = 16 * 2 ** 20;

/** A server has sent far more than the asset's file:size, so the file is not the one that the catalog describes. */
export class OversizedAsset extends Error {}

/** Yields the body of the response that `open` gives, and throws once it is too long or too slow. */
export async function* download(
  open: (signal: AbortSignal) => Promise<Response>,
  statedSize: number | undefined,
): AsyncGenerator<Uint8Array> {
  const maxBytes = statedSize === undefined ? MAX_UNSIZED_GIB * 2 ** 30 : Math.max(2 * statedSize, MIN_LIMIT_BYTES);
  const controller = new AbortController();
  const giveUp = (): void => controller.abort(new Error(`it sent less than ${PACE_KIB} KiB in ${PACE_SECONDS} s`));
  let timer = setTimeout(giveUp, PACE_SECONDS * 1000);
  let [bytes, bytesAtTimer] = [0, 0];
  try {
    for await (const chunk of (await open(controller.signal)).body ?? []) {
      bytes += chunk.length;
      if (bytes > maxBytes) throw tooLong(maxBytes, statedSize);
      if (bytes - bytesAtTimer >= PACE_KIB * 1024) {
        clearTimeout(timer);
        timer = setTimeout(giveUp, PACE_SECONDS * 1000);
        bytesAtTimer = bytes;
      }
      yield chunk;
    }
  } finally {
    clearTimeout(timer);
  }
}

function tooLong(maxBytes: number, statedSize: number | undefined): Error {
  if (statedSize !== undefined)
    return new OversizedAsset(`it has more than ${count(maxBytes, 'byte')}, and its file:size is ${statedSize}`);
  const limit = `the limit of ${MAX_UNSIZED_GIB} GiB for an asset with no file:size`;
  return new Error(`it passes ${limit}; download it yourself, and give --asset-dir`);
}
