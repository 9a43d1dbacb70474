// Explains a document that no longer matches its hash because pystac has saved it. Only the hash of the original is
// known, so this undoes pystac's usual changes until the hash fits. The result explains a failure, and never lifts one.
import { printable, quote, TreeringError } from '../../errors.js';
import type { JsonObject } from '../json/parse.js';
import { type Edit, type Guesses, guessesFor, hasPystacLayout, type Path } from './pystac-edits.js';

/** Each document gets a few tries. One that pystac seems to have written gets more, from a budget that all share. */
const FEW_TRIES = 16;
const MAX_TRIES = 8192;
const MAX_BYTES_PER_DOCUMENT = 32 * 1024 * 1024;
const MAX_BYTES = 128 * 1024 * 1024;
/** After this many documents in a row that it cannot explain, the search gives up on a catalog. */
const MAX_MISSES = 1000;
/** With more assets than this, merely listing the guesses would be slow. */
const MAX_ASSETS = 1000;
const MAX_NAMED = 8;

export const PYSTAC_CHANGES =
  'pystac rewrites stac_version, the versions and fields of extensions, the spelling of times, the license, long summaries and relative hrefs';
const KEEP_ITEM_ADVICE =
  'Keep the JSON as it was published: with pystac-client, save what items_as_dicts() gives, and not an Item';

export class PystacSearch {
  /** The documents of a catalog are alike, so the guess that last fitted each part is tried first. */
  readonly #lastFit = new Map<string, number>();
  #bytesLeft = MAX_BYTES;
  #misses = 0;

  /** If undoing some of pystac's changes gives a document that `isOriginal` accepts, describes those changes. */
  explain(document: JsonObject, isOriginal: (candidate: JsonObject) => boolean): string | undefined {
    if (this.#misses++ >= MAX_MISSES || Object.keys(document.assets ?? {}).length > MAX_ASSETS) return;
    try {
      return this.#search(document, isOriginal);
    } catch (error) {
      // A document may hold a number that cannot be hashed.
      if (!(error instanceof TreeringError)) throw error;
    }
  }

  #search(document: JsonObject, isOriginal: (candidate: JsonObject) => boolean): string | undefined {
    const parts = [...guessesFor(document)];
    const ordered = parts.map(([name, guesses]): Guesses => {
      const last = guesses[this.#lastFit.get(name) ?? 0] ?? guesses[0];
      return [last, ...guesses.filter((guess) => guess !== last)];
    });
    const size = JSON.stringify(document).length;
    const bytes = hasPystacLayout(document) ? Math.min(this.#bytesLeft, MAX_BYTES_PER_DOCUMENT) : 0;
    let tries = Math.min(MAX_TRIES, Math.max(FEW_TRIES, bytes / size), MAX_BYTES_PER_DOCUMENT / size);
    for (const chosen of combinations(ordered)) {
      if (tries-- <= 0) return;
      this.#bytesLeft -= size;
      const edits = chosen.flat();
      if (edits.length === 0 || !isOriginal(edited(document, edits))) continue;
      for (const [i, [name, guesses]] of parts.entries()) this.#lastFit.set(name, guesses.indexOf(chosen[i]));
      this.#misses = 0;
      return describe(edits);
    }
  }
}

/** Says what pystac has done to one object that does not match its hash, or what it may have done. */
export function pystacNote(changes: string | undefined, document: JsonObject): string {
  if (changes) return `. It differs only as if pystac had saved it, in ${changes}. ${KEEP_ITEM_ADVICE}`;
  return hasPystacLayout(document) ? `. If pystac saved it: ${PYSTAC_CHANGES}. ${KEEP_ITEM_ADVICE}` : '';
}

/** Yields each way to take one option from each list, in the order of the sum of the options' indexes. */
function* combinations<T>(lists: T[][]): Generator<T[]> {
  /** `room[i]` is the largest sum that the lists from `i` on can give. */
  const room = [0];
  for (const list of lists.toReversed()) room.unshift(room[0] + list.length - 1);
  function* withSum(sum: number, chosen: T[]): Generator<T[]> {
    const at = chosen.length;
    if (at === lists.length) return yield chosen;
    for (let i = Math.max(0, sum - room[at + 1]); i <= sum && i < lists[at].length; i++)
      yield* withSum(sum - i, [...chosen, lists[at][i]]);
  }
  for (let sum = 0; sum <= room[0]; sum++) yield* withSum(sum, []);
}

/** Applies edits to a copy, which shares with the document all that they do not touch. */
function edited(document: JsonObject, edits: Edit[]): JsonObject {
  const root = { ...document };
  const copies = new Set<unknown>([root]);
  for (const [path, value] of edits) {
    let holder: Record<Path[number], unknown> = root;
    for (const key of path.slice(0, -1)) {
      const inner = holder[key] as object;
      if (!copies.has(inner)) holder[key] = Array.isArray(inner) ? [...inner] : { ...inner };
      holder = holder[key] as typeof holder;
      copies.add(holder);
    }
    if (value === undefined) delete holder[path[path.length - 1]];
    else holder[path[path.length - 1]] = value;
  }
  return root;
}

function describe(edits: Edit[]): string {
  const named = edits.slice(0, MAX_NAMED).map(([path, value]) => {
    const name = printable(path.join('.').slice(0, 100));
    if (name === 'links') return name;
    if (value === undefined) return `${name} (added)`;
    return `${name} (was ${typeof value === 'object' ? JSON.stringify(value) : quote(value)})`;
  });
  return named.join(', ') + (edits.length > MAX_NAMED ? ` and ${edits.length - MAX_NAMED} more fields` : '');
}
