import { ripemd160, sha1 } from '@noble/hashes/legacy.js';
import { keccak_256 } from '@noble/hashes/sha3.js';
import { hex } from '@scure/base';
import { concatenate, encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';
import { type Attestation, badProof, MAX_MESSAGE_BYTES, OPS, type OpName, TAGS, type Timestamp } from './codec.js';

/** The reference server dates from 2016. */
const FIRST_CALENDAR_TIME = Date.UTC(2016, 0) / 1000;

const APPLY: Record<OpName, (message: Uint8Array, argument: Uint8Array) => Uint8Array> = {
  append: (message, argument) => concatenate([message, argument]),
  prepend: (message, argument) => concatenate([argument, message]),
  reverse: (message) => message.toReversed(),
  hexlify: (message) => encodeUtf8(hex.encode(message)),
  sha1: (message) => sha1(message),
  ripemd160: (message) => ripemd160(message),
  sha256,
  keccak256: (message) => keccak_256(message),
};

export function apply(name: OpName, message: Uint8Array, argument: Uint8Array = new Uint8Array(0)): Uint8Array {
  const result = APPLY[name](message, argument);
  if (result.length > MAX_MESSAGE_BYTES)
    throw badProof(`a step's result passes the limit of ${MAX_MESSAGE_BYTES} bytes`);
  return result;
}

/** A node of a proof, with its message. */
export interface ProofNode {
  node: Timestamp;
  message: Uint8Array;
}

/** Adds an operation to a node, and returns the node that it leads to. */
export function extend({ node, message }: ProofNode, name: OpName, argument?: Uint8Array): ProofNode {
  const next: Timestamp = { edges: [] };
  node.edges.push({ name, argument, next });
  return { node: next, message: apply(name, message, argument) };
}

/**
 * Joins one or more nodes in a Merkle tree, and returns its root. The proofs share the nodes from where their paths
 * meet, so what is added to the root is added to each. As in the reference library, an odd last node moves up as it is.
 */
export function joinInTree(nodes: ProofNode[]): ProofNode {
  if (nodes.length === 1) return nodes[0];
  const parents: ProofNode[] = [];
  for (let i = 0; i + 1 < nodes.length; i += 2) {
    const [left, right] = [nodes[i], nodes[i + 1]];
    const pair = extend(left, 'append', right.message);
    right.node.edges.push({ name: 'prepend', argument: left.message, next: pair.node });
    parents.push(extend(pair, 'sha256'));
  }
  return joinInTree(nodes.length % 2 === 0 ? parents : [...parents, nodes[nodes.length - 1]]);
}

/** An attestation, with the message that it attests and the node that it belongs to. */
export interface Claim extends Attestation {
  message: Uint8Array;
  node: Timestamp;
}

/** Lists the attestations below a node, running every operation from the node's `message` to compute their messages. */
export function claimsOf(node: Timestamp, message: Uint8Array): Claim[] {
  return node.edges.flatMap((edge) =>
    'tag' in edge ? { ...edge, message, node } : claimsOf(edge.next, apply(edge.name, message, edge.argument)),
  );
}

/** Whether there is a Bitcoin attestation at or below a node. Nothing is checked. */
export function claimsBitcoin({ edges }: Timestamp): boolean {
  return edges.some((edge) => ('tag' in edge ? edge.tag === TAGS.bitcoin : claimsBitcoin(edge.next)));
}

/**
 * When a calendar says that it took a commitment, in seconds since 1970. The reference server's commitment is that
 * time in 4 bytes, a hash, and an 8-byte MAC that its first versions lacked. Any other gives undefined.
 */
export function submissionTimeOf(commitment: Uint8Array): number | undefined {
  if (commitment.length !== 44 && commitment.length !== 36) return;
  const time = new DataView(commitment.buffer, commitment.byteOffset).getUint32(0);
  return time >= FIRST_CALENDAR_TIME ? time : undefined;
}

/** Merges `other`, a node with the same message, into `node`, and sorts the edges as the reference library does. */
export function merge(node: Timestamp, other: Timestamp): void {
  for (const edge of other.edges) {
    const same = node.edges.find((own) => sortKey(own) === sortKey(edge));
    if (!same) node.edges.push(edge);
    else if ('next' in same && 'next' in edge) merge(same.next, edge.next);
  }
  node.edges.sort((a, b) => (sortKey(a) < sortKey(b) ? -1 : 1));
}

/** Attestations sort first, by tag and then by content. Operations follow, by tag and then by argument. */
function sortKey(edge: Timestamp['edges'][number]): string {
  if ('tag' in edge)
    return `0${edge.tag}${edge.uri ?? edge.height?.toString().padStart(16, '0') ?? hex.encode(edge.payload)}`;
  return `1${hex.encode(concatenate([Uint8Array.of(OPS[edge.name]), edge.argument ?? new Uint8Array(0)]))}`;
}
