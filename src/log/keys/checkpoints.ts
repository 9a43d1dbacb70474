import { messageOf, TreeringError } from '../../errors.js';
import { type NoteKey, readVerifierKey } from '../../formats/c2sp/keys.js';
import { checkpointText, readCheckpoint, readNote, signatureLine, signaturesBy } from '../../formats/c2sp/note.js';
import type { Sign } from '../../formats/hcs27/jws.js';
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

export interface SignedTree extends SignedCheckpoint {
  tree: Tree;
}

interface Parts {
  identity: Identity;
  history: History;
  records: RecordCache;
  halt: Halt;
  /** Signs with the note key. It is undefined for a read-only log. */
  signNote: Sign | undefined;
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
  #signed: SignedTree | undefined;
  #signing: Promise<void> | undefined;
  #cosigned: SignedCheckpoint | undefined;
  #stored: SignedCheckpoint | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.key = readVerifierKey(parts.identity.noteKeys[0]);
  }

  /** A log that is read-only or halted signs nothing, and serves only the checkpoint that is stored. */
  get #maySign(): boolean {
    return this.#parts.signNote !== undefined && !this.#parts.halt.reason;
  }

  /**
   * Returns a checkpoint of the tree as it is now, or of a later one. Only one signature is under way at a time, and a
   * size is signed only once, so readers cannot flood an outside signer.
   */
  async signLatest(): Promise<SignedTree> {
    const { size } = this.#parts.history.current.tree;
    while (this.#maySign) {
      if (this.#signed && this.#signed.size >= size) return this.#signed;
      this.#signing ??= this.#sign(this.#parts.history.current.tree).finally(() => {
        this.#signing = undefined;
      });
      await this.#signing;
    }
    throw this.#parts.halt.reason ?? new TreeringError('read_only', 'this log signs no checkpoints');
  }

  async #sign(tree: Tree): Promise<void> {
    const text = checkpointText({ origin: this.key.name, treeSize: BigInt(tree.size), root: tree.root });
    const signature = await (this.#parts.signNote as Sign)(Buffer.from(text));
    this.#signed = { tree, size: tree.size, note: `${text}\n${signatureLine(this.key, signature)}` };
  }

  /** Serves this checkpoint from now on, unless a larger one has its witnesses' quorum already. */
  publish(cosigned: SignedCheckpoint): void {
    if (cosigned.size >= (this.#cosigned?.size ?? 0)) this.#cosigned = cosigned;
  }

  async published(): Promise<SignedCheckpoint> {
    if (this.#maySign && !this.#parts.isWitnessed) return this.signLatest();
    const stored = await this.#readStored();
    if (this.#cosigned && this.#cosigned.size >= (stored?.size ?? 0)) return this.#cosigned;
    if (stored) return stored;
    if (this.#maySign) return this.signLatest();
    throw new TreeringError('not_found', 'this log does not sign, and has no stored checkpoint');
  }

  /** Stores the published checkpoint, if it is newer than the stored one. */
  async save(store: Store): Promise<void> {
    if (!this.#maySign) return;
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
