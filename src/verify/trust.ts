import { hex } from '@scure/base';
import { TreeringError, VerificationError, type VerificationStep } from '../errors.js';
import { readCheckpoint, readNote } from '../formats/c2sp/note.js';
import { checkCheckpoint, type Policy, readPolicy } from '../formats/c2sp/policy.js';
import { readRoot, readSize, type Size } from '../formats/hcs27/encoding.js';
import { type CheckedSignature, checkHead } from '../formats/hcs27/head.js';
import { trustKeys } from '../formats/hcs27/key-chain.js';
import { type Jwks, type KeySet, readKeys } from '../formats/hcs27/keys.js';
import type { TreeClaim } from '../formats/hcs27/proofs.js';
import { sameHash } from '../formats/merkle/hash.js';
import { type BlockHeader, readBlockHeader } from '../formats/opentimestamps/bitcoin.js';

/** What you trust. Give keys, a policy or a root; all that you give must hold. */
export interface TrustOptions {
  /** The log's public keys: a JWKS, its JSON text, or the text of PEM public keys. */
  keys?: Jwks | string | Uint8Array | undefined;
  /** For C2SP checkpoints: the text of a tlog-policy, or just the log's verifier key. */
  policy?: string | undefined;
  /** A root in hex, base64, base64url or bytes. For a consistency proof, the old root. */
  root?: string | Uint8Array | undefined;
  /** The size of the tree that has `root`. A root alone does not vouch for the sizes in a proof. */
  size?: Size | undefined;
  /** For OpenTimestamps: the header of the Bitcoin block, in hex. */
  header?: string | undefined;
  /** A signed head that names another origin fails. One that names none passes, with `originChecked: false`. */
  origin?: string | undefined;
}

interface CheckedCheckpoint {
  treeSize: bigint;
  root: Uint8Array;
  /** Present only if a policy checked them */
  origin?: string;
  witnesses?: string[];
}

/**
 * What the user trusts is of the wrong kind for this proof, such as a JWKS for a checkpoint. The proof is refused, but
 * nothing has shown it to be false. `flag` names what `treering verify` needs instead.
 */
export class UnfitTrustError extends VerificationError {
  readonly flag: string;

  constructor(step: VerificationStep, message: string, flag: string) {
    super(step, message);
    this.flag = flag;
  }
}

/** The keys or the root that a user trusts, ready to vouch for any number of proofs. */
export class Trust {
  #keys: KeySet | undefined;
  #policy: Policy | undefined;
  #root: Uint8Array | undefined;
  #header: BlockHeader | undefined;
  #size: bigint | undefined;
  #origin: string | undefined;
  /**
   * The last head whose signature was checked. A batch's proofs share one head, and that check is the costliest step.
   */
  #lastVouched: { claim: TreeClaim; signature: CheckedSignature } | undefined;

  static async from({ keys, policy, root, size, header, origin }: TrustOptions = {}): Promise<Trust> {
    if ((keys ?? policy ?? root ?? header) === undefined) {
      throw new TreeringError(
        'invalid_argument',
        "a proof cannot vouch for itself, since anyone can make one that fits its own root: give the log's keys or a root that you trust",
      );
    }
    if (origin !== undefined && keys === undefined && policy === undefined) {
      throw new TreeringError(
        'invalid_argument',
        'an origin can be checked only with keys, since it is in the signature',
      );
    }
    if (size !== undefined && root === undefined) {
      throw new TreeringError('invalid_argument', 'a size belongs to a root: give that root too');
    }
    if (header !== undefined && (keys ?? policy ?? root) !== undefined) {
      throw new TreeringError('invalid_argument', 'a block header vouches only for a timestamp, and so goes alone');
    }
    const trust = new Trust();
    if (header !== undefined) trust.#header = readBlockHeader(header);
    const isText = typeof keys === 'string' || keys instanceof Uint8Array;
    if (keys !== undefined) trust.#keys = await trustKeys(isText ? await readKeys(keys) : keys);
    if (policy !== undefined) trust.#policy = readPolicy(policy, origin);
    if (root !== undefined)
      trust.#root = /^[\da-f]{128}$/i.test(String(root)) ? hex.decode(String(root).toLowerCase()) : readRoot(root);
    if (size !== undefined) trust.#size = readSize(size, 'the size');
    trust.#origin = origin;
    return trust;
  }

  /** Whether the user gave keys or a policy, and so demands a signature. */
  get demandsSignature(): boolean {
    return (this.#keys ?? this.#policy) !== undefined;
  }

  /** The trusted root, for a proof that does not hold the root from which it starts. */
  get root(): Uint8Array | undefined {
    return this.#root;
  }

  /** Whether the user gave the size of the trusted root's tree. */
  get hasSize(): boolean {
    return this.#size !== undefined;
  }

  /** The keys as they were given, for evidence against a log. Evidence may hold both a head and a checkpoint. */
  get signers(): { keys: KeySet | undefined; policy: Policy | undefined; origin: string | undefined } {
    return { keys: this.#keys, policy: this.#policy, origin: this.#origin };
  }

  /** Checks a size and root against everything that the user trusts. Returns the signature, if keys checked one. */
  async vouchFor(claim: TreeClaim): Promise<CheckedSignature | undefined> {
    this.checkRoot(claim);
    return this.checkHead(claim);
  }

  /** Checks a head against the trusted keys, if there are any, and not against the trusted root. */
  async checkHead(claim: TreeClaim): Promise<CheckedSignature | undefined> {
    if (this.#policy)
      throw new UnfitTrustError('key', 'a C2SP key or policy cannot vouch for this proof; give only a JWKS', '--keys');
    if (!this.#keys) return;
    const last = this.#lastVouched;
    if (last && sameClaim(last.claim, claim)) return last.signature;
    const signature = await checkHead(claim, this.#keys, this.#origin);
    this.#lastVouched = { claim, signature };
    return signature;
  }

  /** Like `vouchFor`, for a C2SP checkpoint. */
  vouchForCheckpoint(note: string): CheckedCheckpoint {
    this.checkRoot(readCheckpoint(readNote(note).text));
    return this.checkCheckpoint(note);
  }

  /** Checks a checkpoint against the trusted policy, if there is one, and not against the trusted root. */
  checkCheckpoint(note: string): CheckedCheckpoint {
    if (this.#keys)
      throw new UnfitTrustError(
        'key',
        'a JWKS cannot vouch for a checkpoint; give only a C2SP key or policy',
        '--vkey or --policy',
      );
    if (this.#policy) return checkCheckpoint(note, this.#policy);
    const { treeSize, root } = readCheckpoint(readNote(note).text);
    return { treeSize, root };
  }

  /** Like `vouchFor`, for the root of a batch or a STAC catalog, which has no signature of its own. */
  vouchForBareRoot(root: Uint8Array, treeSize?: bigint): void {
    if (this.demandsSignature)
      throw new UnfitTrustError(
        'signature',
        'this proof has no signature, so keys can vouch for it only through a seal',
        '--seal',
      );
    this.checkRoot({ root, treeSize });
  }

  blockHeader(): BlockHeader {
    if (this.#header) return this.#header;
    throw new TreeringError('invalid_argument', 'only the header of a Bitcoin block can vouch for a timestamp');
  }

  /** Checks a tree against the trusted root and size, if there are any. */
  checkRoot(claim: { treeSize?: bigint; root: Uint8Array }): void {
    if (this.#header)
      throw new UnfitTrustError(
        'key',
        'a block header cannot vouch for this proof; give keys or a root',
        '--keys, --policy or --root',
      );
    if (this.#root && !sameHash(this.#root, claim.root)) {
      const roots = `${hex.encode(claim.root)}, and the trusted root is ${hex.encode(this.#root)}`;
      throw new VerificationError('root', `the proof rests on the root ${roots}`);
    }
    if (this.#size !== undefined && this.#size !== claim.treeSize) {
      throw new VerificationError(
        'root',
        `the proof rests on size ${claim.treeSize ?? 'unknown'}, not on the trusted ${this.#size}`,
      );
    }
  }
}

function sameClaim(a: TreeClaim, b: TreeClaim): boolean {
  return a.signature === b.signature && a.treeSize === b.treeSize && sameHash(a.root, b.root);
}
