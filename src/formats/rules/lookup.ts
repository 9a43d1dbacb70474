// The JSON of a lookup's answer and of its older pages. docs/lookup.md describes both.
import type { InclusionProof } from '../hcs27/proofs.js';
import type { IndexNotice, RulesNotice } from './notice.js';

export const LOOKUP = 'treering-lookup/v1';
export const LOOKUP_PAGE = 'treering-lookup-page/v1';

/** A log ends a page at this many entries, or at the entry that takes their canonical bytes past this many. */
export const PAGE_LIMITS = { entries: 100, entryBytes: 1024 * 1024 } as const;

/** The answer of `GET /v1/rules`. */
export interface RulesAnswer {
  notice: RulesNotice;
  noticeProof: InclusionProof;
}

export interface LookupEntry {
  leafIndex: string;
  entry: Record<string, unknown>;
  /** The entry's inclusion path in the tree of the answer's `noticeProof`, in standard base64 */
  path: string[];
}

/** A run of a key's entries. */
export interface LookupPage {
  type: typeof LOOKUP_PAGE;
  /** Lower-case hex */
  key: string;
  /** Newest first */
  entries: LookupEntry[];
  /** The chain before the oldest of `entries`, in standard base64. It is 32 zero bytes if none is older. */
  earlier: string;
}

/** The proof of what a log's index holds under a key, with the newest page of the key's entries. */
export interface LookupAnswer extends Omit<LookupPage, 'type'> {
  type: typeof LOOKUP;
  notice: IndexNotice;
  noticeProof: InclusionProof;
  /** The leaf that the key's bits lead to, or null in an empty trie. The leaf of another key proves absence. */
  leaf: { key: string; count: string; chain: string } | null;
  /** The siblings from `leaf` upwards, with falling `bit` */
  path: { bit: number; hash: string }[];
}

/** An answer with all its pages joined, which `verify` accepts as it is, and with what it shows. */
export interface LookupResult extends LookupAnswer {
  /** False if the answer proves that no entry meets the conditions */
  found: boolean;
  /** The answer holds for the log's first `treeSize` entries, which were all that it had at `timestamp`. */
  asOf: { treeSize: string; timestamp: number };
}
