import { ripemd160, sha1 } from '@noble/hashes/legacy.js';
import { keccak_256 } from '@noble/hashes/sha3.js';
import { hex } from '@scure/base';
import { concatenate, encodeUtf8 } from '../json/text.js';
import { sha256 } from '../merkle/hash.js';
import { type Attestation, badProof, MAX_MESSAGE_BYTES, OPS, type OpName, type Timestamp } from './codec.js';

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

/** An attestation, with the message that it attests and the node that it belongs to. */
interface Claim extends Attestation {
  message: Uint8Array;
  node: Timestamp;
}

/** Lists the attestations below a node, running every operation from the node's `message` to compute their messages. */
export function claimsOf(node: Timestamp, message: Uint8Array): Claim[] {
  return node.edges.flatMap((edge) =>
    'tag' in edge ? { ...edge, message, node } : claimsOf(edge.next, apply(edge.name, message, edge.argument)),
  );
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
