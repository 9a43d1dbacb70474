// TrackForge's "Merkle Proof Format".
import { sha256Into } from '#digest';
import { quote, VerificationError } from '../../errors.js';
import { fromHex } from '../hcs27/encoding.js';
import { Fields } from '../hcs27/fields.js';
import { canonicalEntry, type Entry, entryText, notAnObject } from '../json/entry.js';
import { isJsonObject } from '../json/parse.js';
import { NumberLiteral, parseWithLiterals, pythonJson } from '../json/python.js';
import { encodeUtf8 } from '../json/text.js';
import { HASH_SIZE, sameHash, sha256 } from '../merkle/hash.js';
import { type Pairing, parentOf, pathSteps } from '../merkle/paired.js';

export interface MerkleProof {
  leaf_hash: string;
  proof_hashes: string[];
  /** The side that each sibling is on. */
  proof_directions: ('left' | 'right')[];
  root_hash: string;
  leaf_index: number;
  total_leaves: number;
}

/**
 * How a record is serialized for hashing. TrackForge's specification says only "canonical JSON", and TrackForge itself
 * uses Python's json.dumps.
 */
export type Spelling = 'rfc8785' | 'python';

const DIGITS = encodeUtf8('0123456789abcdef');
const hexPair = new Uint8Array(4 * HASH_SIZE);

/** In TrackForge's tree, a parent is the SHA-256 of its children's hex texts, concatenated. */
export const HEX_PAIRING: Pairing = {
  hashSize: HASH_SIZE,
  combine(layer, left, right, parents, to) {
    for (let i = 0; i < 2 * HASH_SIZE; i++) {
      const byte = layer[i < HASH_SIZE ? left + i : right + i - HASH_SIZE];
      hexPair[2 * i] = DIGITS[byte >> 4];
      hexPair[2 * i + 1] = DIGITS[byte & 15];
    }
    sha256Into(hexPair, parents, to);
  },
};

export function hashRecord(record: Entry, spelling: Spelling): Uint8Array {
  if (spelling === 'rfc8785') return sha256(canonicalEntry(record));
  const value = parseWithLiterals(entryText(record));
  if (!isJsonObject(value) || value instanceof NumberLiteral)
    throw notAnObject(value instanceof NumberLiteral ? value.text : quote(value));
  return sha256(encodeUtf8(pythonJson(value)));
}

interface CheckedBatchProof {
  leaf: Uint8Array;
  root: Uint8Array;
  leafIndex: number;
  totalLeaves: number;
}

/** Verifies the path as the specification describes, and also checks that its shape fits the index and the total. */
export function checkMerkleProof(value: unknown): CheckedBatchProof {
  const fields = new Fields(value, 'a MerkleProof');
  const [leaf, root] = [fields.hexHash('leaf_hash'), fields.hexHash('root_hash')];
  const [leafIndex, totalLeaves] = [fields.integer('leaf_index'), fields.integer('total_leaves')];
  const [hashes, directions] = [fields.list('proof_hashes', 64), fields.list('proof_directions', 64)];
  const fail = (reason: string): VerificationError => new VerificationError('inclusion', reason);
  if (leafIndex >= totalLeaves) throw fail(`leaf ${leafIndex} is outside a batch of ${totalLeaves}`);
  const steps = pathSteps(leafIndex, totalLeaves);
  if (hashes.length !== steps.length || directions.length !== steps.length) {
    throw fail(
      `a batch of ${totalLeaves} takes ${steps.length} hashes and directions, got ${hashes.length} and ${directions.length}`,
    );
  }
  let node = leaf;
  for (const [i, { side, isSelf }] of steps.entries()) {
    const sibling = typeof hashes[i] === 'string' ? fromHex(hashes[i]) : undefined;
    if (!sibling)
      throw new VerificationError(
        'format',
        `proof_hashes[${i}] must be 32 bytes in lower-case hex, got ${quote(hashes[i])}`,
      );
    if (directions[i] !== side)
      throw fail(`proof_directions[${i}] must be "${side}" for leaf ${leafIndex}, got ${quote(directions[i])}`);
    if (sameHash(sibling, node) !== isSelf)
      throw fail(`at step ${i}, only the last node of an odd layer is paired with itself, and it must be`);
    node = side === 'left' ? parentOf(sibling, node, HEX_PAIRING) : parentOf(node, sibling, HEX_PAIRING);
  }
  if (!sameHash(node, root)) throw fail('the leaf hash and the path do not lead to root_hash');
  return { leaf, root, leafIndex, totalLeaves };
}
