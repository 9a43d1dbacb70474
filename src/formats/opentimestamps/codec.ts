// The .ots format, as the reference library python-opentimestamps reads and writes it.
import { hex } from '@scure/base';
import { TreeringError } from '../../errors.js';
import { concatenate } from '../json/text.js';

export const MAGIC = hex.decode('004f70656e54696d657374616d7073000050726f6f6600bf89e2e884e89294');
const VERSION = 1;
const MORE = 0xff;
const ATTESTATION = 0x00;

export const OPS = {
  append: 0xf0,
  prepend: 0xf1,
  reverse: 0xf2,
  hexlify: 0xf3,
  sha1: 0x02,
  ripemd160: 0x03,
  sha256: 0x08,
  keccak256: 0x67,
} as const;
const DIGEST_SIZES = { sha1: 20, ripemd160: 20, sha256: 32 } as const;
export const TAGS = {
  pending: '83dfe30d2ef90c8e',
  bitcoin: '0588960d73d71901',
  litecoin: '06869a0d73d71b45',
  ethereum: '30fe8087b5c7ead7',
} as const;

export const MAX_MESSAGE_BYTES = 4096;
const MAX_DEPTH = 256;
/** The limit on the operations and attestations in one proof. Real proofs have a few hundred. */
const MAX_EDGES = 10_000;

export type OpName = keyof typeof OPS;

export interface Attestation {
  /** The kind of attestation, in hex: one of `TAGS`, or an unknown one. */
  tag: string;
  payload: Uint8Array;
  /** The decoded payload: a calendar's URI if the attestation is pending, or a block's height. */
  uri?: string;
  height?: number;
}

interface Operation {
  name: OpName;
  argument?: Uint8Array;
  next: Timestamp;
}

/** A node of the proof. The file does not store a node's message: each operation computes the next node's message. */
export interface Timestamp {
  edges: (Attestation | Operation)[];
}

export interface OtsFile {
  hash: keyof typeof DIGEST_SIZES;
  digest: Uint8Array;
  timestamp: Timestamp;
}

export function badProof(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `this is not a valid OpenTimestamps proof: ${reason}`);
}

export function isOts(bytes: Uint8Array): boolean {
  return MAGIC.every((byte, i) => bytes[i] === byte);
}

class Reader {
  readonly #bytes: Uint8Array;
  #at = 0;
  #edges = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  take(length: number): Uint8Array {
    this.#at += length;
    if (this.#at > this.#bytes.length) throw badProof('it is cut short');
    return this.#bytes.subarray(this.#at - length, this.#at);
  }

  /** Reads an unsigned LEB128. It multiplies, because JavaScript's shifts stop at 32 bits. */
  varuint(): number {
    for (let value = 0, scale = 1; scale <= 2 ** 42; scale *= 128) {
      const [byte] = this.take(1);
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw badProof('a number is too large');
  }

  varbytes(min: number, max: number): Uint8Array {
    const length = this.varuint();
    if (length < min || length > max) throw badProof(`expected ${min} to ${max} bytes, got ${length}`);
    return this.take(length);
  }

  node(depth = 1): Timestamp {
    if (depth > MAX_DEPTH) throw badProof(`it passes the limit of ${MAX_DEPTH} levels`);
    const edges: Timestamp['edges'] = [];
    for (let hasMore = true; hasMore; ) {
      if (++this.#edges > MAX_EDGES) throw badProof(`it passes the limit of ${MAX_EDGES} steps`);
      const [first] = this.take(1);
      hasMore = first === MORE;
      const tag = hasMore ? this.take(1)[0] : first;
      edges.push(tag === ATTESTATION ? this.#attestation() : this.#operation(tag, depth));
    }
    return { edges };
  }

  /** Returns `value`, or throws if any bytes are left unread. */
  atEnd<T>(value: T): T {
    if (this.#at < this.#bytes.length) throw badProof('it has bytes after its end');
    return value;
  }

  #operation(tag: number, depth: number): Operation {
    const name = opNamed(tag);
    if (!name) throw badProof(`it has the unknown operation 0x${tag.toString(16)}`);
    const argument = name === 'append' || name === 'prepend' ? this.varbytes(1, MAX_MESSAGE_BYTES) : undefined;
    return { name, argument, next: this.node(depth + 1) };
  }

  #attestation(): Attestation {
    const [tag, payload] = [hex.encode(this.take(8)), this.varbytes(0, 8192)];
    const inner = new Reader(payload);
    if (tag === TAGS.bitcoin || tag === TAGS.litecoin || tag === TAGS.ethereum)
      return { tag, payload, height: inner.atEnd(inner.varuint()) };
    if (tag !== TAGS.pending) return { tag, payload };
    const uri = String.fromCharCode(...inner.atEnd(inner.varbytes(0, 1000)));
    if (!/^[\w\-./:]*$/.test(uri)) throw badProof("a calendar's URI has a character that is not allowed");
    return { tag, payload, uri };
  }
}

function opNamed(tag: number): OpName | undefined {
  return (Object.keys(OPS) as OpName[]).find((name) => OPS[name] === tag);
}

/** Parses a calendar's answer, which is a node without the file's header. */
export function readTimestamp(bytes: Uint8Array): Timestamp {
  const reader = new Reader(bytes);
  return reader.atEnd(reader.node());
}

export function readOts(bytes: Uint8Array): OtsFile {
  if (!isOts(bytes)) throw badProof('it does not start as one');
  const reader = new Reader(bytes.subarray(MAGIC.length));
  const [version, hashTag] = reader.take(2);
  if (version !== VERSION) throw badProof(`it has version ${version}`);
  const hash = opNamed(hashTag);
  if (hash !== 'sha1' && hash !== 'ripemd160' && hash !== 'sha256') throw badProof('its file hash is unknown');
  return reader.atEnd({ hash, digest: reader.take(DIGEST_SIZES[hash]), timestamp: reader.node() });
}

export function writeOts({ hash, digest, timestamp }: OtsFile): Uint8Array {
  return concatenate([MAGIC, Uint8Array.of(VERSION, OPS[hash]), digest, ...partsOf(timestamp)]);
}

function* partsOf({ edges }: Timestamp): Generator<Uint8Array> {
  for (const [i, edge] of edges.entries()) {
    if (i < edges.length - 1) yield Uint8Array.of(MORE);
    if ('tag' in edge) yield* [Uint8Array.of(ATTESTATION), hex.decode(edge.tag), ...varbytes(edge.payload)];
    else {
      yield* [Uint8Array.of(OPS[edge.name]), ...(edge.argument ? varbytes(edge.argument) : [])];
      yield* partsOf(edge.next);
    }
  }
}

/** Prefixes bytes with their LEB128 length. Two bytes are enough, since no length in a proof reaches 2^14. */
function varbytes(bytes: Uint8Array): Uint8Array[] {
  return [
    bytes.length < 0x80 ? Uint8Array.of(bytes.length) : Uint8Array.of(bytes.length | 0x80, bytes.length >> 7),
    bytes,
  ];
}
