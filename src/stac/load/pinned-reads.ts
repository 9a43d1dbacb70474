import { hash } from 'node:crypto';
import { TreeringError } from '../../errors.js';
import type { Source } from '../source.js';

/** This much of a catalog on the web is kept in memory, to spare further downloads. */
const KEPT_BYTES = 128 * 1024 * 1024;

/**
 * Makes every read of a file give what the first one gave, or else fail. Loading reads each document several times, and
 * what it sends must be what it checked.
 */
export function pinReads(source: Source): void {
  const read = source.read.bind(source);
  const firstReads = new Map<string, Uint8Array | string>();
  let room = source.folder ? 0 : KEPT_BYTES;
  source.read = async (location) => {
    const first = firstReads.get(location);
    if (first instanceof Uint8Array) return first;
    const bytes = await read(location);
    const digest = hash('sha256', bytes, 'base64');
    if (first === undefined) {
      room -= bytes.length;
      firstReads.set(location, room >= 0 ? bytes : digest);
    } else if (first !== digest)
      throw new TreeringError('invalid_argument', 'it changed while the catalog was being loaded');
    return bytes;
  };
}
