// Works out the true index from a log's entries. The audit and the verifier of its evidence both use this.
import { VerificationError } from '../errors.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { type Index, keysOf, parseEntry } from '../formats/rules/indexes.js';
import { MemoryIndex } from '../formats/rules/memory-index.js';
import { checkNotice, claimsToBeNotice, hasNoticeShape, type NoticeIssuer } from '../formats/rules/notice.js';

/**
 * What an entry is to someone who may lack some of the log's keys. An entry is `doubtful` if it is all that a notice
 * would be, but for a signing key that is not at hand: it is a lookalike, or a notice under a key that is missing.
 */
export async function kindOfEntry(
  entry: unknown,
  leafIndex: number | bigint,
  log: NoticeIssuer,
): Promise<'ordinary' | 'notice' | 'doubtful'> {
  if (!claimsToBeNotice(entry, leafIndex)) return 'ordinary';
  try {
    await checkNotice(entry, leafIndex, log);
    return 'notice';
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error;
    // An honest log's notice has four members, so no doubt can shield an entry with a name or a digest beside them.
    return error.step === 'key' && hasNoticeShape(entry) ? 'doubtful' : 'ordinary';
  }
}

export class IndexReplay {
  readonly indexes: readonly Index[];
  readonly trie = new MemoryIndex();
  /** How many of the log's entries have been taken in. */
  size = 0;
  /** The first doubtful entry that has keys. It is indexed as a lookalike, so a root that differs then proves nothing. */
  doubtful: number | undefined;

  constructor(indexes: readonly Index[]) {
    this.indexes = indexes;
  }

  /** Takes in the log's next entries. */
  async add(entries: readonly Uint8Array[], log: NoticeIssuer): Promise<void> {
    for (const bytes of entries) {
      const entry = parseEntry(bytes);
      const keys = keysOf(this.indexes, entry);
      const mayBeNotice = keys.length > 0 && claimsToBeNotice(entry, this.size);
      const kind = mayBeNotice ? await kindOfEntry(entry, this.size, log) : 'ordinary';
      if (kind === 'doubtful') this.doubtful ??= this.size;
      if (kind !== 'notice' && keys.length > 0) {
        const leafHash = hashLeaf(bytes);
        for (const key of keys) this.trie.add(key, this.size, leafHash);
      }
      this.size++;
    }
  }
}

export function describeDoubt(leafIndex: number | bigint): string {
  return `entry ${leafIndex} may be a notice, signed with a key that is not among the trusted keys`;
}
