// The Merkle tree of one container (a catalog or a collection), and the proofs of the extension's v1.1.
import { hex } from '@scure/base';
import { VerificationError } from '../../errors.js';
import { Fields } from '../hcs27/fields.js';
import { concatenate } from '../json/text.js';
import { buildLayers, type Pairing, parentOf, pathSteps } from '../merkle/paired.js';
import { FUNCTIONS, type HashFunction, type HashMethod } from './object-hash.js';

/** The limit is high because one path may cross many nested catalogs. */
const MAX_PATH = 4096;

export interface ProofStep {
  /** The sibling's side */
  position: 'left' | 'right';
  hash: string;
}

export interface StaticProof {
  target_hash: string;
  root: string;
  path: ProofStep[];
}

/** In this tree, a parent is the hash of its children's raw digests, concatenated. */
function pairingOf(name: HashFunction): Pairing {
  const { size, hash } = FUNCTIONS[name];
  return {
    hashSize: size,
    combine(layer, left, right, parents, to) {
      parents.set(hash(concatenate([layer.subarray(left, left + size), layer.subarray(right, right + size)])), to);
    },
  };
}

export class ContainerTree {
  readonly root: string;
  readonly #indexes: Map<string, number>;
  readonly #layers: Uint8Array[];
  readonly #size: number;

  /**
   * `leaves` are distinct hashes in hex. Only the draft profile allows none, and the root is then the hash of no bytes.
   */
  constructor(leaves: string[], { function: name, ordering }: Omit<HashMethod, 'fields'>) {
    const sorted = ordering === 'ascending' ? leaves.toSorted() : leaves.toSorted().reverse();
    this.#indexes = new Map(sorted.map((leaf, index) => [leaf, index]));
    this.#size = FUNCTIONS[name].size;
    this.#layers = buildLayers(
      leaves.length > 0 ? concatenate(sorted.map((leaf) => hex.decode(leaf))) : FUNCTIONS[name].hash(new Uint8Array(0)),
      pairingOf(name),
    );
    this.root = hex.encode(this.#layers[this.#layers.length - 1]);
  }

  /** In the draft profile, a container without leaves contributes no leaf to its parent's tree. */
  get hasLeaves(): boolean {
    return this.#indexes.size > 0;
  }

  pathOf(leaf: string): ProofStep[] {
    return pathSteps(this.#indexes.get(leaf) as number, this.#indexes.size).map(({ sibling, side }, layer) => ({
      position: side,
      hash: hex.encode(this.#layers[layer].subarray(sibling * this.#size, (sibling + 1) * this.#size)),
    }));
  }
}

export function readStaticProof(value: unknown): StaticProof {
  const fields = new Fields(value, 'a STAC proof');
  const hashIn = (part: Fields, name: string, pattern: RegExp): string =>
    part.read(name, "a hash in lower-case hex, of the root's length", (text) =>
      typeof text === 'string' && pattern.test(text) ? text : undefined,
    );
  const root = hashIn(fields, 'root', /^([0-9a-f]{64}){1,2}$/);
  const pattern = root.length === 64 ? /^[0-9a-f]{64}$/ : /^[0-9a-f]{128}$/;
  const path = fields.list('path', MAX_PATH).map((item, i): ProofStep => {
    const step = new Fields(item, `path[${i}]`, `path[${i}].`);
    return { position: step.side('position'), hash: hashIn(step, 'hash', pattern) };
  });
  return { target_hash: hashIn(fields, 'target_hash', pattern), root, path };
}

/**
 * Checks that the path leads from the target to the root. A proof does not name its hash function, so each is tried,
 * and those that fit are returned.
 */
export function checkStaticProof({ target_hash, root, path }: StaticProof): HashFunction[] {
  const fitting = (Object.keys(FUNCTIONS) as HashFunction[]).filter((name) => 2 * FUNCTIONS[name].size === root.length);
  // An empty path holds under every function.
  if (path.length === 0 && target_hash === root) return fitting;
  for (const name of fitting) {
    const pairing = pairingOf(name);
    let node = hex.decode(target_hash);
    for (const { position, hash } of path) {
      node =
        position === 'left' ? parentOf(hex.decode(hash), node, pairing) : parentOf(node, hex.decode(hash), pairing);
    }
    if (hex.encode(node) === root) return [name];
  }
  throw new VerificationError('inclusion', `the path does not lead from target_hash to root`);
}
