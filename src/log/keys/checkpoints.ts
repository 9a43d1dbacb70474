import { createPrivateKey, type KeyObject, sign } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { messageOf, TreeringError } from '../../errors.js';
import { type NoteKey, readVerifierKey } from '../../formats/c2sp/keys.js';
import { checkpointText, readCheckpoint, readNote, signatureLine, signaturesBy } from '../../formats/c2sp/note.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { damaged } from '../../store/damage.js';
import type { Store } from '../../store/store.js';
import { conflictWith, type History } from '../history.js';
import { type Identity, RECORD_NAMES, type RecordCache } from '../records/records.js';
import type { Tree } from '../tree/tree.js';

export interface SignedCheckpoint {
  size: number;
  note: string;
}

/** Reads the key that signs checkpoints, and makes sure that it is this log's. */
export function readNoteKey(path: string, { noteKeys }: Identity): KeyObject {
  try {
    const secret = createPrivateKey(readFileSync(path));
    if (readVerifierKey(noteKeys[0]).verifies('', sign(null, Buffer.alloc(0), secret))) return secret;
    throw new Error('it belongs to another log');
  } catch (error) {
    throw new TreeringError(
      'cannot_open',
      `cannot use the key ${path}: ${messageOf(error)}. Restore it, or serve with --read-only`,
    );
  }
}

/** Throws unless a `checkpoint` record holds a checkpoint that `key` signed. */
export function readStoredCheckpoint(record: string, key: NoteKey): SignedCheckpoint & { root: Uint8Array } {
  const note: string = JSON.parse(record);
  const opened = readNote(note);
  const { treeSize, root } = readCheckpoint(opened.text);
  if (signaturesBy([key], opened).size === 0) throw new Error('this log did not sign it');
  return { note, size: Number(treeSize), root };
}

/**
 * The log's C2SP checkpoints. One is signed only for a committed tree and only when asked for, so writes pay nothing.
 * The published one is also stored now and then, for restarts and for copies of the log that have no key.
 */
export class Checkpoints {
  readonly key: NoteKey;
  /** Set when witnesses decide what is published. Otherwise it is always the latest tree. */
  readonly #isWitnessed: boolean;
  #secret: KeyObject | undefined;
  readonly #history: History;
  readonly #records: RecordCache;
  #signed: SignedCheckpoint | undefined;
  #cosigned: SignedCheckpoint | undefined;
  #stored: SignedCheckpoint | undefined;

  constructor(
    identity: Identity,
    secret: KeyObject | undefined,
    history: History,
    records: RecordCache,
    isWitnessed: boolean,
  ) {
    this.#isWitnessed = isWitnessed;
    this.key = readVerifierKey(identity.noteKeys[0]);
    this.#secret = secret;
    this.#history = history;
    this.#records = records;
  }

  /** Ed25519 is deterministic, so a size always gets the same bytes. */
  sign({ size, root }: Tree): SignedCheckpoint {
    if (this.#signed?.size === size) return this.#signed;
    const text = checkpointText({ origin: this.key.name, treeSize: BigInt(size), root });
    if (!this.#secret || toBase64(root) !== this.#history.current.head.wire.rootHash) {
      throw new Error("only the latest head's tree can be signed, and only with the key");
    }
    this.#signed = { size, note: `${text}\n${signatureLine(this.key, sign(null, Buffer.from(text), this.#secret))}` };
    return this.#signed;
  }

  /** From now on, only what is stored is served. */
  dropKey(): void {
    this.#secret = undefined;
  }

  /** Offers a checkpoint that has its witnesses' quorum. */
  publish(cosigned: SignedCheckpoint): void {
    if (cosigned.size >= (this.#cosigned?.size ?? 0)) this.#cosigned = cosigned;
  }

  async published(): Promise<SignedCheckpoint> {
    if (this.#secret && !this.#isWitnessed) return this.sign(this.#history.current.tree);
    const stored = await this.#readStored();
    if (this.#cosigned && this.#cosigned.size >= (stored?.size ?? 0)) return this.#cosigned;
    if (stored) return stored;
    if (this.#secret) return this.sign(this.#history.current.tree);
    throw new TreeringError('not_found', 'this log does not sign, and has no stored checkpoint');
  }

  async save(store: Store): Promise<void> {
    if (!this.#secret) return;
    const old = (await store.records()).get(RECORD_NAMES.checkpoint);
    const { note, size } = await this.published();
    // Another server has stored a later one.
    if (Number(old?.split('\\n')[1]) > size) return;
    // A log that starts with witnesses must not replace a cosigned checkpoint by the same one without them.
    const isNews = old === undefined || !old.startsWith(JSON.stringify(note).slice(0, -1));
    if (isNews) await store.swapRecord(RECORD_NAMES.checkpoint, old, JSON.stringify(note));
  }

  async #readStored(): Promise<SignedCheckpoint | undefined> {
    const text = (await this.#records.current()).texts.get(RECORD_NAMES.checkpoint);
    if (text === undefined || text === JSON.stringify(this.#stored?.note)) return this.#stored;
    try {
      const { note, size, root } = readStoredCheckpoint(text, this.key);
      // A reader beside the writer may find the checkpoint before the tree.
      if (size > this.#history.current.tree.size) await this.#history.catchUp();
      const conflict = await conflictWith(this.#history.current, size, root);
      if (conflict) throw new Error(conflict);
      this.#stored = { size, note };
      return this.#stored;
    } catch (error) {
      throw damaged(`the stored checkpoint: ${messageOf(error)}`);
    }
  }
}
