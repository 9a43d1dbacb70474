// A Bloom filter in blocks of eight words. A key sets one bit in each word of one block, so a test costs one cache miss.
// A bucket of 64 keys has three blocks, which is 12 bits a key, and about one absent key in 200 passes.

const BLOCK_WORDS = 8;
const BLOCKS_PER_BUCKET = 3;
export const FILTER_WORDS_PER_BUCKET = BLOCKS_PER_BUCKET * BLOCK_WORDS;

/** The top 24 bits of `high` may have chosen the bucket, so the other 8 choose the block. */
function blockOf(bucket: number, high: number): number {
  return (bucket * BLOCKS_PER_BUCKET + (((high & 0xff) * BLOCKS_PER_BUCKET) >>> 8)) * BLOCK_WORDS;
}

/** Eight bit numbers take 40 bits, so half of them come from this second word. */
function remix(low: number): number {
  return Math.imul(low, 0x85ebca6b) >>> 12;
}

// A shift uses only the lowest five bits of its count. The eight steps are written out, as these are the hottest paths.

export function addToFilter(filter: Int32Array, bucket: number, high: number, low: number): void {
  const at = blockOf(bucket, high);
  const more = remix(low);
  filter[at] |= 1 << low;
  filter[at + 1] |= 1 << (low >>> 5);
  filter[at + 2] |= 1 << (low >>> 10);
  filter[at + 3] |= 1 << (low >>> 15);
  filter[at + 4] |= 1 << more;
  filter[at + 5] |= 1 << (more >>> 5);
  filter[at + 6] |= 1 << (more >>> 10);
  filter[at + 7] |= 1 << (more >>> 15);
}

/** The compiler would remove a read whose result went nowhere. */
const prefetched = new Int32Array(1);

/** Reads a word of the key's block, only so that the processor starts to fetch it. */
export function prefetchFilter(filter: Int32Array, bucket: number, high: number): void {
  prefetched[0] = filter[blockOf(bucket, high)];
}

/** There is no early exit, because the processor could not predict it. */
export function passesFilter(filter: Int32Array, bucket: number, high: number, low: number): boolean {
  const at = blockOf(bucket, high);
  const more = remix(low);
  const bits =
    (filter[at] >>> low) &
    (filter[at + 1] >>> (low >>> 5)) &
    (filter[at + 2] >>> (low >>> 10)) &
    (filter[at + 3] >>> (low >>> 15)) &
    (filter[at + 4] >>> more) &
    (filter[at + 5] >>> (more >>> 5)) &
    (filter[at + 6] >>> (more >>> 10)) &
    (filter[at + 7] >>> (more >>> 15));
  return (bits & 1) === 1;
}
