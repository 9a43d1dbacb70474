// The index as docs/lookup.md defines it, written plainly and recursively. It shares no code with src/.
import { createHash, createPublicKey, verify } from 'node:crypto';

const sha = (...parts) =>
  createHash('sha256')
    .update(Buffer.concat(parts.map((part) => Buffer.from(part))))
    .digest();
const uint64 = (n) => Buffer.from(BigInt(n).toString(16).padStart(16, '0'), 'hex');
const uvarint = (n) => (n < 128 ? [n] : [(n % 128) + 128, ...uvarint(Math.floor(n / 128))]);
const bit = (hexKey, at) => Number((BigInt(`0x${hexKey}`) >> BigInt(255 - at)) & 1n);
const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

/** RFC 8785 */
export function plainCanonical(value) {
  if (Array.isArray(value)) return `[${value.map(plainCanonical).join(',')}]`;
  if (!isObject(value)) return JSON.stringify(value);
  const members = Object.keys(value).sort();
  return `{${members.map((name) => `${JSON.stringify(name)}:${plainCanonical(value[name])}`).join(',')}}`;
}

function values(node, segments) {
  if (segments.length === 0) {
    if (typeof node === 'string') return [node];
    return typeof node === 'number' || typeof node === 'boolean' ? [JSON.stringify(node)] : [];
  }
  const [first, ...rest] = segments;
  if (Array.isArray(node)) {
    if (first === '*') return node.flatMap((element) => values(element, rest));
    return /^(0|[1-9]\d*)$/.test(first) && Number(first) < node.length ? values(node[Number(first)], rest) : [];
  }
  return isObject(node) && Object.hasOwn(node, first) ? values(node[first], rest) : [];
}

function combinations(entry, [field, ...others]) {
  if (field === undefined) return [{}];
  const segments = field.split('/').slice(1);
  const unescaped = segments.map((segment) => segment.replace(/~[01]/g, (pair) => (pair === '~0' ? '~' : '/')));
  return values(entry, unescaped).flatMap((value) =>
    combinations(entry, others).map((rest) => ({ [field]: value, ...rest })),
  );
}

/** The key, in hex, of conditions such as {'/name': 'left-pad'}. */
export const plainKey = (where) => sha(plainCanonical(where)).toString('hex');

/** An entry's distinct keys, in hex. */
export const plainKeys = (fields, entry) => [
  ...new Set(fields.flatMap((index) => combinations(entry, index)).map(plainKey)),
];

/** `log` is {raid, keys}, with the keys of the log's JWKS. */
export function plainIsNotice(entry, leafIndex, log) {
  if (entry.type !== 'treering-notice/v1' || entry.leafIndex !== String(leafIndex)) return false;
  try {
    const { signature, ...unsigned } = entry;
    const [, encodedHeader, bytes] = /^([\w-]+)\.\.([\w-]+)$/.exec(signature);
    const header = JSON.parse(Buffer.from(encodedHeader, 'base64url').toString());
    if (header.alg !== 'ES256' || header.typ !== 'treering-notice+jws' || header.raid !== log.raid) return false;
    const key = createPublicKey({ key: log.keys.find(({ kid }) => kid === header.kid), format: 'jwk' });
    const signed = Buffer.from(`${encodedHeader}.${Buffer.from(plainCanonical(unsigned)).toString('base64url')}`);
    return verify('sha256', signed, { key, dsaEncoding: 'ieee-p1363' }, Buffer.from(bytes, 'base64url'));
  } catch {
    return false;
  }
}

/** The chain of a key's history, which is a list of {leafIndex, entry}, oldest first. */
export function plainChain(history) {
  const link = (chain, { leafIndex, entry }) => sha([2], chain, uint64(leafIndex), sha([0], plainCanonical(entry)));
  return history.reduce(link, Buffer.alloc(32));
}

/** Maps each key to its history. `entries` are the log's parsed entries. Without `log`, none counts as a notice. */
export function plainHistories(fields, entries, log?) {
  const histories = new Map();
  entries.forEach((entry, leafIndex) => {
    if (log && plainIsNotice(entry, leafIndex, log)) return;
    for (const key of plainKeys(fields, entry)) {
      if (!histories.has(key)) histories.set(key, []);
      histories.get(key).push({ leafIndex, entry });
    }
  });
  return histories;
}

function build(leaves, at) {
  if (leaves.length === 1) {
    const [{ key, count, chain }] = leaves;
    const hash = sha([0, 32], Buffer.from(key, 'hex'), [40], uint64(count), Buffer.from(chain, 'base64'));
    return { leaf: leaves[0], hash };
  }
  const sides = [0, 1].map((side) => leaves.filter(({ key }) => bit(key, at) === side));
  if (sides.some((side) => side.length === 0)) return build(leaves, at + 1);
  const children = sides.map((side) => build(side, at + 1));
  return { at, children, hash: sha([1], uvarint(at), children[0].hash, children[1].hash) };
}

function descend(node, key) {
  if (node.leaf) return { leaf: node.leaf, path: [] };
  const side = bit(key, node.at);
  const { leaf, path } = descend(node.children[side], key);
  return { leaf, path: [...path, { bit: node.at, hash: node.children[1 - side].hash.toString('base64') }] };
}

/** The trie of leaves {key, count, chain}: its `root` in base64, and `prove(key)`, which gives {leaf, path}. */
export function plainTrie(leaves) {
  if (leaves.length === 0) return { root: sha().toString('base64'), prove: (_key) => ({ leaf: null, path: [] }) };
  const top = build(leaves, 0);
  return { root: top.hash.toString('base64'), prove: (key) => descend(top, key) };
}

export const plainLeaves = (histories) =>
  [...histories].map(([key, history]) => ({
    key,
    count: String(history.length),
    chain: plainChain(history).toString('base64'),
  }));

/** The whole index of a log's parsed entries: {root, prove, histories}. */
export function plainIndex(fields, entries, log?) {
  const histories = plainHistories(fields, entries, log);
  return { ...plainTrie(plainLeaves(histories)), histories };
}
