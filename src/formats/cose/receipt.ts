// COSE receipts (RFC 9942) for the tree RFC9162_SHA256. A receipt is a COSE_Sign1 (RFC 9052 §4.2) whose payload is the
// tree's root. The payload is left out, so a verifier has to compute it from the proof in the unprotected header.
import { base64urlnopad } from '@scure/base';
import { encode, rfc8949EncodeOptions, Tagged } from 'cborg';
import { quote, VerificationError } from '../../errors.js';
import { MAX_PATH, MAX_TIMESTAMP } from '../hcs27/encoding.js';
import type { Signature } from '../hcs27/head.js';
import type { Sign } from '../hcs27/jws.js';
import { decodeUtf8, encodeUtf8 } from '../json/text.js';
import { HASH_SIZE } from '../merkle/hash.js';
import {
  arrayOfLength,
  BYTES,
  bytesOfLength,
  constant,
  MAP,
  optional,
  readCbor,
  required,
  type Shape,
  TEXT,
  UINT,
} from './cbor.js';

export const RECEIPT_TYPE = 'application/scitt-receipt+cose';
/** One of our receipts has at most 3 KB. The rest is room for a chain of certificates in another log's. */
export const MAX_RECEIPT_BYTES = 64 * 1024;
const MAX_PROOFS = 16;

const SIGN1_TAG = 18;
const ES256 = -7n;
const RFC9162_SHA256 = 1n;

/**
 * The header parameters. `treeSize` is ours, from the range for private use: it is "tree" in ASCII, negated. RFC 9942
 * has the size only in the proof, which is not signed, and one path often fits several sizes and indexes.
 */
const HEADER = { alg: 1n, crit: 2n, kid: 4n, claims: 15n, vds: 395n, vdp: 396n, treeSize: -0x74726565n };
/** The CWT claims (RFC 8392 §3.1) that the parameter `claims` holds (RFC 9597). */
const CLAIM = { iss: 1n, sub: 2n, iat: 6n };
const PROOFS = { inclusion: -1n, consistency: -2n };

/** A NumericDate (RFC 8392 §2) may have a fraction. */
const SECONDS: Shape<bigint | number> = {
  expected: 'a number of seconds since 1970',
  fits: (value): value is bigint | number =>
    (typeof value === 'bigint' || typeof value === 'number') && value >= 0 && value <= MAX_TIMESTAMP,
};

export interface InclusionPath {
  treeSize: bigint;
  leafIndex: bigint;
  path: Uint8Array[];
}

export interface ConsistencyPath {
  oldSize: bigint;
  newSize: bigint;
  path: Uint8Array[];
}

/** The signature on one tree. It says nothing of any entry, so it serves all the receipts of that tree. */
export interface TreeSignature {
  protectedHeader: Uint8Array;
  signature: Uint8Array;
}

/** A decoded receipt. Another log's may lack any of the claims. */
export interface CoseReceipt extends TreeSignature {
  claims: Partial<Signature> & { treeSize?: bigint };
  /** The root, in a receipt that has not left it out */
  payload: Uint8Array | undefined;
  inclusions: InclusionPath[];
  consistencies: ConsistencyPath[];
}

const cbor = (value: unknown): Uint8Array => encode(value, rfc8949EncodeOptions);

/** The bytes that are signed: the Sig_structure of RFC 9052 §4.4, with no external data. */
export function signedBytes(protectedHeader: Uint8Array, root: Uint8Array): Uint8Array {
  return cbor(['Signature1', protectedHeader, new Uint8Array(0), root]);
}

export async function signTree(
  { kid, origin, raid, timestamp, treeSize, root }: Required<Signature> & { treeSize: number; root: Uint8Array },
  sign: Sign,
): Promise<TreeSignature> {
  const claims = new Map<bigint, unknown>([
    [CLAIM.iss, origin],
    [CLAIM.sub, raid],
    [CLAIM.iat, timestamp],
  ]);
  const protectedHeader = cbor(
    new Map<bigint, unknown>([
      [HEADER.alg, ES256],
      [HEADER.kid, encodeUtf8(kid)],
      [HEADER.claims, claims],
      [HEADER.vds, RFC9162_SHA256],
      [HEADER.treeSize, treeSize],
    ]),
  );
  return { protectedHeader, signature: await sign(signedBytes(protectedHeader, root)) };
}

export function writeReceipt(
  { protectedHeader, signature }: TreeSignature,
  proof: InclusionPath | ConsistencyPath,
): Uint8Array {
  const [label, ...numbers] =
    'leafIndex' in proof
      ? [PROOFS.inclusion, proof.treeSize, proof.leafIndex]
      : [PROOFS.consistency, proof.oldSize, proof.newSize];
  const unprotectedHeader = new Map([[HEADER.vdp, new Map([[label, [cbor([...numbers, proof.path])]]])]]);
  return cbor(new Tagged(SIGN1_TAG, [protectedHeader, unprotectedHeader, null, signature]));
}

/** Whether an input starts as a COSE_Sign1 does: with its tag, and an array of four items. */
export function isReceipt(start: Uint8Array): boolean {
  return start[0] === 0xd2 && start[1] === 0x84;
}

/** Decodes a receipt without verifying it. */
export function readReceipt(bytes: Uint8Array): CoseReceipt {
  if (!isReceipt(bytes)) throw new VerificationError('format', 'a receipt must be a COSE_Sign1 with its tag, 18');
  if (bytes.length > MAX_RECEIPT_BYTES)
    throw new VerificationError('format', `the receipt passes the limit of ${MAX_RECEIPT_BYTES} bytes`);
  const parts: unknown[] = (readCbor(bytes, 'the receipt') as Tagged).value;
  const protectedHeader = required(parts[0], BYTES, 'the protected header');
  const signed = required(readCbor(protectedHeader, 'the protected header'), MAP, 'the protected header');
  const unsigned = required(parts[1], MAP, 'the unprotected header');
  required(signed.get(HEADER.vds), constant(RFC9162_SHA256, 'RFC9162_SHA256'), "the receipt's vds (label 395)");
  required(signed.get(HEADER.alg), constant(ES256, 'ES256'), "the receipt's alg (label 1)");
  expectUnderstood(signed.get(HEADER.crit));
  return {
    protectedHeader,
    claims: readClaims(signed, unsigned),
    ...readProofs(required(unsigned.get(HEADER.vdp), MAP, "the receipt's vdp (label 396)")),
    payload: optional(parts[2] ?? undefined, bytesOfLength(HASH_SIZE), 'a payload that is not nil'),
    signature: required(parts[3], bytesOfLength(64), 'the signature'),
  };
}

/** RFC 9052 §3.1: a message must be refused if its `crit` lists a parameter that the reader does not know. */
function expectUnderstood(crit: unknown): void {
  for (const label of optional(crit, arrayOfLength(1, 100), 'crit (label 2)') ?? []) {
    if (!Object.values<unknown>(HEADER).includes(label))
      throw new VerificationError('format', `the receipt marks the unknown parameter ${quote(label)} as critical`);
  }
}

function readClaims(signed: Map<unknown, unknown>, unsigned: Map<unknown, unknown>): CoseReceipt['claims'] {
  // A kid only says which key to try, so it need not be signed.
  const kid = optional(signed.get(HEADER.kid) ?? unsigned.get(HEADER.kid), BYTES, 'kid (label 4)');
  const treeSize = optional(signed.get(HEADER.treeSize), UINT, `the tree size (label ${HEADER.treeSize})`);
  const claims = optional(signed.get(HEADER.claims), MAP, 'the CWT claims (label 15)');
  const issuedAt = optional(claims?.get(CLAIM.iat), SECONDS, 'the claim iat');
  return {
    kid: kid && kidText(kid),
    treeSize,
    origin: optional(claims?.get(CLAIM.iss), TEXT, 'the claim iss'),
    // The subject is the log's instance identifier only in a receipt of ours.
    raid: treeSize === undefined ? undefined : optional(claims?.get(CLAIM.sub), TEXT, 'the claim sub'),
    timestamp: issuedAt === undefined ? undefined : Math.floor(Number(issuedAt)),
  };
}

/** A kid is bytes in COSE and text in a JWK. Bytes that are not text, such as a raw thumbprint, are read as base64url. */
function kidText(kid: Uint8Array): string {
  try {
    return decodeUtf8(kid);
  } catch {
    return base64urlnopad.encode(kid);
  }
}

function readProofs(vdp: Map<unknown, unknown>): Pick<CoseReceipt, 'inclusions' | 'consistencies'> {
  const read = (kind: keyof typeof PROOFS): [bigint, bigint, Uint8Array[]][] =>
    (optional(vdp.get(PROOFS[kind]), arrayOfLength(1, MAX_PROOFS), `the ${kind} proofs`) ?? []).map((bytes) => {
      const name = `the ${kind} proof`;
      const [first, second, path] = required(readCbor(required(bytes, BYTES, name), name), arrayOfLength(3), name);
      return [
        required(first, UINT, `the first item of ${name}`),
        required(second, UINT, `the second item of ${name}`),
        required(path, arrayOfLength(0, MAX_PATH), `the path of ${name}`).map((hash) =>
          required(hash, bytesOfLength(HASH_SIZE), `each hash of ${name}`),
        ),
      ];
    });
  const inclusions = read('inclusion').map(([treeSize, leafIndex, path]) => ({ treeSize, leafIndex, path }));
  const consistencies = read('consistency').map(([oldSize, newSize, path]) => ({ oldSize, newSize, path }));
  if (inclusions.length + consistencies.length > 0) return { inclusions, consistencies };
  throw new VerificationError('format', 'the receipt has no proof of inclusion (label -1) or consistency (label -2)');
}
