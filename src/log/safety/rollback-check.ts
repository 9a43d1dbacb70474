// Compares a database with the guards. Always read the guards first: a running server writes its guard after each
// commit, so a guard that is read later than the database may be ahead of it with nothing wrong.
import { TreeringError } from '../../errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import type { HeadClaims } from '../../formats/hcs27/head.js';
import type { Store } from '../../store/store.js';
import type { Keyring } from '../keys/keyring.js';
import type { RecordCache } from '../records/records.js';
import { conflictWith, readSnapshot, type Snapshot } from '../tree/snapshot.js';
import { tileSourceOf } from '../tree/tree.js';
import type { GuardedHead } from './guard-file.js';
import type { Guards } from './guard-folder.js';
import { Rollback } from './halt.js';

/** Says what the guards' heads show the log to have signed, and `snapshot` lacks. Throws for a guard of another log. */
export async function conflictWithGuards(
  heads: Iterable<[path: string, head: GuardedHead]>,
  snapshot: Snapshot,
  records: RecordCache,
): Promise<string | undefined> {
  for (const [path, { raid, kid, kids = [kid], treeSize, root }] of heads) {
    const { identity } = await records.current();
    if (raid !== identity.raid) throw new TreeringError('cannot_open', `the guard ${path} belongs to another log`);
    const conflict = await conflictWith(snapshot, Number(treeSize), root);
    if (conflict) return `${conflict}, as the guard ${path} shows`;
    for (const signer of kids) {
      if (!(await records.withKey(signer)).keys.some((key) => key.kid === signer))
        return `the database is from before the rotation to the key ${signer}, as the guard ${path} shows`;
    }
  }
}

export class RollbackCheck {
  readonly #parts: { store: Store; records: RecordCache; keyring: Keyring; guards: Guards };
  /** The root in each guard when it last passed, so that the guard of a stopped server costs no query each second. */
  #passed = new Map<string, string>();

  constructor(parts: { store: Store; records: RecordCache; keyring: Keyring; guards: Guards }) {
    this.#parts = parts;
  }

  /**
   * Throws `Rollback` if a guard holds a head that the database lacks, and else returns the guards' heads.
   * @param known a snapshot that the database is known to extend. Without it, everything is compared afresh.
   */
  async run(known?: Snapshot): Promise<HeadClaims[]> {
    const { store, records, keyring, guards } = this.#parts;
    const heads = [...guards.read()];
    const news = heads.filter(([path, { root }]) => !known || this.#passed.get(path) !== toHex(root));
    const isCovered = known && news.every(([, { treeSize }]) => treeSize <= known.tree.size);
    const snapshot = isCovered ? known : await readSnapshot(tileSourceOf(store), keyring);
    const conflict = await conflictWithGuards(news, snapshot, records);
    if (conflict) throw new Rollback(conflict);
    this.#passed = new Map(heads.map(([path, { root }]) => [path, toHex(root)]));
    return heads.map(([, head]) => head);
  }
}
