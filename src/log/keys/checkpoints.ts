import { type KeyObject, sign } from 'node:crypto';
import { messageOf, TreeringError } from '../../errors.js';
import { type NoteKey, readVerifierKey } from '../../formats/c2sp/keys.js';
import { checkpointText, readCheckpoint, readNote, signatureLine, signaturesBy } from '../../formats/c2sp/note.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import type { History } from '../history.js';
import { type Identity, RECORD_NAMES, type RecordCache } from '../records/records.js';
import type { Halt } from '../safety/halt.js';
import { conflictWith } from '../tree/snapshot.js';
import type { Tree } from '../tree/tree.js';

export interface SignedCheckpoint {
  size: number;
  note: string;
}

export interface OwnCheckpoint extends SignedCheckpoint {
  root: Uint8Array;
}

/** Reads a signed note, and throws unless it is a checkpoint that the log with this key signed. */
export function readOwnCheckpoint(note: string, key: NoteKey): OwnCheckpoint {
  const opened = readNote(note);
  const { origin, treeSize, root } = readCheckpoint(opened.text);
  if (origin !== key.name || signaturesBy([key], opened).size === 0) throw new Error('this log did not sign it');
  return { note, size: Number(treeSize), root };
}

interface Parts {
  identity: Identity;
  history: History;
  records: RecordCache;
  halt: Halt;
  /** The key that signs checkpoints. A read-only log has none. */
  noteKey: KeyObject | undefined;
  /** Whether witnesses decide what is published. Without them, the latest tree is. */
  isWitnessed: boolean;
}

/**
 * The log's C2SP checkpoints. One is signed only for a committed tree and only when asked for, so writes pay nothing.
 * The published one is also stored now and then, for restarts and for copies of the log that have no key.
 */
export class Checkpoints {
  readonly key: NoteKey;
  readonly #parts: Parts;
  #signed: SignedCheckpoint | undefined;
  #cosigned: SignedCheckpoint | undefined;
  #stored: SignedCheckpoint | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.key = readVerifierKey(parts.identity.noteKeys[0]);
  }

  /** A log that is read-only or halted signs nothing, and serves only the checkpoint that is stored. */
  get #secret(): KeyObject | undefined {
    return this.#parts.halt.reason ? undefined : this.#parts.noteKey;
  }

  /** Ed25519 is deterministic, so a size always gets the same bytes. */
  sign({ size, root }: Tree): SignedCheckpoint {
    if (this.#signed?.size === size) return this.#signed;
    const text = checkpointText({ origin: this.key.name, treeSize: BigInt(size), root });
    if (!this.#secret || toBase64(root) !== this.#parts.history.current.head.wire.rootHash) {
      throw new Error("only the latest head's tree can be signed, and only with the key");
    }
    this.#signed = { size, note: `${text}\n${signatureLine(this.key, sign(null, Buffer.from(text), this.#secret))}` };
    return this.#signed;
  }

  /** Serves this checkpoint from now on, unless a larger one has its witnesses' quorum already. */
  publish(cosigned: SignedCheckpoint): void {
    if (cosigned.size >= (this.#cosigned?.size ?? 0)) this.#cosigned = cosigned;
  }

  async published(): Promise<SignedCheckpoint> {
    if (this.#secret && !this.#parts.isWitnessed) return this.sign(this.#parts.history.current.tree);
    const stored = await this.#readStored();
    if (this.#cosigned && this.#cosigned.size >= (stored?.size ?? 0)) return this.#cosigned;
    if (stored) return stored;
    if (this.#secret) return this.sign(this.#parts.history.current.tree);
    throw new TreeringError('not_found', 'this log does not sign, and has no stored checkpoint');
  }

  /** Stores the published checkpoint, if it is newer than the stored one. */
  async save(store: Store): Promise<void> {
    if (!this.#secret) return;
    const old = (await store.records()).get(RECORD_NAMES.checkpoint);
    const { note, size } = await this.published();
    // The second line of a checkpoint is its size. Another server may have stored a larger one.
    if (Number(old?.split('\\n')[1]) > size) return;
    // A log that starts with witnesses must not replace a cosigned checkpoint by the same one without them.
    const isNews = old === undefined || !old.startsWith(JSON.stringify(note).slice(0, -1));
    if (!isNews) return;
    // What this server stores, it need not verify when it reads it back.
    if (await store.swapRecord(RECORD_NAMES.checkpoint, old, JSON.stringify(note))) this.#stored = { size, note };
  }

  async #readStored(): Promise<SignedCheckpoint | undefined> {
    const text = (await this.#parts.records.current()).texts.get(RECORD_NAMES.checkpoint);
    if (text === undefined || text === JSON.stringify(this.#stored?.note)) return this.#stored;
    try {
      const { note, size, root } = readOwnCheckpoint(JSON.parse(text), this.key);
      // A reader beside the writer may find the checkpoint before the tree.
      if (size > this.#parts.history.current.tree.size) await this.#parts.history.catchUp();
      const conflict = await conflictWith(this.#parts.history.current, size, root);
      if (conflict) throw new Error(conflict);
      this.#stored = { size, note };
      return this.#stored;
    } catch (error) {
      throw damaged(`the stored checkpoint: ${messageOf(error)}`);
    }
  }
}
