// A C2SP tlog-witness: it cosigns a log's checkpoint only if that extends the last one it cosigned.
import { evidentPrefix, provedPrefix, type SignedTree, type SizedRoot, signedTree } from '../client/compare.js';
import { quote, TreeringError, VerificationError } from '../errors.js';
import {
  COSIGNATURE,
  cosignedText,
  KEY_NAME,
  type NoteKey,
  readVerifierKey,
  verifierKey,
} from '../formats/c2sp/keys.js';
import { readAddCheckpoint, SIZE_TYPE } from '../formats/c2sp/messages.js';
import { readCheckpoint, readNote, signatureLine, signaturesBy } from '../formats/c2sp/note.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { toHex } from '../formats/hcs27/encoding.js';
import type { Sign } from '../formats/hcs27/jws.js';
import { EMPTY_ROOT, sameHash, sha256 } from '../formats/merkle/hash.js';
import type { Database } from '../io/sqlite.js';
import { Conflicts } from './conflicts.js';
import { openState, type State, type StateOptions } from './state.js';

export interface WitnessOptions extends StateOptions {
  /** The logs for which the witness cosigns. */
  logs: Policy['logs'];
}

/** A request whose checkpoint a known log has signed. `log` is the SHA-256 of the log's origin, in hex. */
interface Submission {
  log: string;
  oldSize: bigint;
  path: Uint8Array[];
  text: string;
  tree: SignedTree;
}

export interface Outcome {
  status: 200 | 400 | 403 | 404 | 409 | 422;
  body: string;
  type?: string;
  /** The name of a file in the witness's folder, if the request showed that the log has forked. */
  evidenceFile?: string;
}

export class Witness {
  readonly verifierKey: string;
  readonly #key: NoteKey;
  readonly #sign: Sign;
  readonly #database: Database;
  readonly #conflicts: Conflicts;
  readonly #logs: Policy['logs'];
  /** For each log, the cosigning that is under way. */
  readonly #cosigning = new Map<string, Promise<Outcome>>();

  static async open(options: WitnessOptions): Promise<Witness> {
    const { name } = options;
    if (name !== undefined && !KEY_NAME.test(name)) {
      throw new TreeringError('invalid_argument', `a witness's name has no space and no "+", got ${quote(name)}`);
    }
    return new Witness(await openState(options), options);
  }

  private constructor({ database, name, publicKey, sign }: State, { data, logs }: WitnessOptions) {
    this.#database = database;
    this.#conflicts = new Conflicts(database, data);
    this.#logs = logs;
    this.#sign = sign;
    const rawKey = Buffer.from(publicKey.export({ format: 'jwk' }).x as string, 'base64url');
    this.verifierKey = verifierKey(name, rawKey, COSIGNATURE);
    this.#key = readVerifierKey(this.verifierKey);
  }

  /** Answers an add-checkpoint request. The checks and their statuses follow the order of C2SP tlog-witness. */
  async addCheckpoint(request: string): Promise<Outcome> {
    try {
      const { number: oldSize, path, note: signed } = readAddCheckpoint(request);
      const note = readNote(signed);
      const next = readCheckpoint(note.text);
      const keys = this.#logs.filter(({ key, origin = key.name }) => origin === next.origin).map(({ key }) => key);
      if (keys.length === 0) return { status: 404, body: 'unknown origin\n' };
      const [signature] = signaturesBy(keys, note).values();
      if (!signature) return { status: 403, body: 'no signature by a key of this log\n' };
      if (oldSize > next.treeSize) return { status: 400, body: "the old size is larger than the checkpoint's\n" };

      const log = toHex(sha256(Buffer.from(next.origin)));
      const tree = signedTree(`${note.text}\n${signature.line}`);
      const arrivedAt = now();
      // One log has one request at a time at the signer. If the signer fails, so do the requests that wait here.
      while (this.#cosigning.has(log)) await this.#cosigning.get(log);
      const submission = { log, oldSize, path, text: note.text, tree };
      const cosigning = this.#cosign(submission, arrivedAt).finally(() => this.#cosigning.delete(log));
      this.#cosigning.set(log, cosigning);
      return await cosigning;
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      return { status: error.step === 'signature' ? 403 : 400, body: `${error.message}\n` };
    }
  }

  /** The last checkpoint cosigned for the origin with this SHA-256. */
  checkpoint(originHash: string): string | undefined {
    return this.#database.prepare('SELECT checkpoint FROM logs WHERE origin_hash = ?').pluck().get(originHash) as
      | string
      | undefined;
  }

  close(): void {
    this.#database.close();
  }

  /**
   * No transaction stays open while a signer works, so the request is judged before and again after. The second time,
   * comparing and storing happen in one durable transaction, so two processes on one folder cannot both cosign.
   */
  async #cosign(submission: Submission, arrivedAt: bigint): Promise<Outcome> {
    const judged = this.#database.transaction(() => this.#judge(submission)).immediate();
    if (judged.status !== 200) return judged;
    const cosignature = this.#storedCosignature(submission, arrivedAt) ?? (await this.#newCosignature(submission.text));
    const judgeAndStore = this.#database.transaction((): Outcome => {
      const { log, tree } = submission;
      const outcome = this.#judge(submission);
      if (outcome.status !== 200) return outcome;
      this.#database
        .prepare('INSERT INTO logs VALUES (?, ?, NULL) ON CONFLICT DO UPDATE SET checkpoint = excluded.checkpoint')
        .run(log, `${tree.signed}${cosignature}`);
      this.#conflicts.release(log, tree);
      return { ...outcome, body: cosignature };
    });
    return judgeAndStore.immediate();
  }

  /** Compares a checkpoint with the last one, and keeps any evidence. Status 200 means that it may be cosigned. */
  #judge({ log, oldSize, path, tree }: Submission): Outcome {
    const stored = this.checkpoint(log);
    const last = stored === undefined ? undefined : signedTree(stored);
    const evidenceFile = this.#conflicts.findFork(log, last, tree, path);
    const old = last ?? { treeSize: 0n, root: EMPTY_ROOT };
    if (old.treeSize !== oldSize) return { status: 409, body: `${old.treeSize}\n`, type: SIZE_TYPE, evidenceFile };
    const problem = whyNotExtension(old, tree, path);
    if (!problem) return { status: 200, body: '', evidenceFile };
    if (last) this.#conflicts.keep(log, last, tree, path);
    return { status: 422, body: `${problem}\n`, evidenceFile };
  }

  /** Anyone can send the last checkpoint again. A cosignature from since the request arrived spares the signer. */
  #storedCosignature({ log, tree }: Submission, arrivedAt: bigint): string | undefined {
    const stored = this.checkpoint(log);
    if (!stored?.startsWith(tree.signed as string)) return;
    const { bytes, line } = readNote(stored).signatures.at(-1) as { bytes: Uint8Array; line: string };
    const time = Buffer.from(bytes).readBigUInt64BE();
    return time >= arrivedAt && time <= now() ? line : undefined;
  }

  async #newCosignature(text: string): Promise<string> {
    const time = now();
    const stamp = Buffer.alloc(8);
    stamp.writeBigUInt64BE(time);
    return signatureLine(this.#key, Buffer.concat([stamp, await this.#sign(Buffer.from(cosignedText(text, time)))]));
  }
}

/** The time for a cosignature, in seconds since 1970. It must not be zero. */
function now(): bigint {
  return BigInt(Math.max(1, Math.floor(Date.now() / 1000)));
}

function whyNotExtension(old: SizedRoot, next: SizedRoot, path: Uint8Array[]): string | undefined {
  if (next.treeSize === 0n && !sameHash(next.root, EMPTY_ROOT)) return 'that is not the root of the empty tree';
  const evident = evidentPrefix(old.treeSize, next);
  if (evident && path.length > 0) return 'a proof from size 0, or between equal sizes, must be empty';
  const prefix = evident ?? provedPrefix(old, next, path);
  if (!prefix) return `the proof does not lead from size ${old.treeSize} to the checkpoint's root`;
  if (!sameHash(prefix.oldRoot, old.root)) return `there are two different roots for size ${old.treeSize}`;
}
