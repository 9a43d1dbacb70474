// Writes vectors/. Everything comes out the same each time, except for ECDSA signatures, which are randomised.
import { createECDH, createPrivateKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { toBase64, toBase64Url, toHex } from '../src/formats/hcs27/encoding.js';
import { signHead } from '../src/formats/hcs27/head.js';
import { type ConsistencyProof, type InclusionProof, inclusionProofUnder } from '../src/formats/hcs27/proofs.js';
import { canonicalEntry } from '../src/formats/json/entry.js';
import { encodeUtf8 } from '../src/formats/json/text.js';
import { hashChildren, hashLeaf, sha256 } from '../src/formats/merkle/hash.js';
import { proveInclusion } from '../src/formats/merkle/prove.js';
import { logKeyOf } from '../src/log/keys/keyring.js';
import { signerOf } from '../src/log/keys/signer.js';
import { type TileSource, Tree } from '../src/log/tree/tree.js';
import { lookupVectors } from './lookup-vectors.js';

const ENTRIES = [
  ['The empty object', '{}'],
  ['Key order and white space', '{ "version": "1.3.0",\r\n  "name": "left-pad" }'],
  ['Numbers', '{"n":[1.0,-0,1E2,0.0000001,1e21,0.1000000000000000055511,9007199254740992]}'],
  ['Escapes', '{"s":"\\u0041\\/\\u00e9\\u001F\\u000a\\u007f<&>\\u2028"}'],
  ['Keys sort by UTF-16 code units', '{"\\ufb33":1,"\\ud83d\\ude00":2,"é":3,"2":4,"10":5,"":6}'],
  ['Keys that JavaScript treats specially', '{"toJSON":1,"constructor":2,"__proto__":{"a":null}}'],
  ['Nesting', '{"b":[{"z":true,"y":false},[]],"a":{"d":{},"c":[3,2,1]}}'],
];

const REFUSED_ENTRIES = [
  ['duplicate_key', '{"a":1,"\\u0061":2}'],
  ['lone_surrogate', '{"a":"\\ud800"}'],
  ['number_out_of_range', '{"a":1e999}'],
  ['unsafe_integer', '{"a":9007199254740993}'],
  ['not_an_object', '[{}]'],
  ['invalid_json', '{"a":1,}'],
];

function write(name: string, value: unknown): void {
  writeFileSync(new URL(`../vectors/${name}.json`, import.meta.url), `${JSON.stringify(value, null, 2)}\n`);
}

const canonical = ENTRIES.map(([, input]) => Buffer.from(canonicalEntry(input)));
const leaves = canonical.map(hashLeaf);
const SIZE = leaves.length;
// A tree this small lies wholly in its right edge, and never reads a store.
const empty = await Tree.load({} as TileSource, 0);
const trees = Array.from({ length: SIZE + 1 }, (_, size) => empty.extend(leaves.slice(0, size)).tree);

async function inclusion(index: number, size: number): Promise<InclusionProof> {
  const under = { treeSize: String(size), rootHash: toBase64(trees[size].root) };
  return inclusionProofUnder(under, toHex(leaves[index]), String(index), (await trees[size].inclusion(index)).path);
}

async function consistency(old: number, size: number): Promise<ConsistencyProof> {
  return {
    oldTreeSize: String(old),
    newTreeSize: String(size),
    oldRootHash: toBase64(trees[old].root),
    newRootHash: toBase64(trees[size].root),
    consistencyPath: await trees[size].consistency(old),
    treeVersion: 1,
  };
}

/** Each hash on the way from a leaf to the root. */
function stepsOf(index: number, { path }: InclusionProof): object[] {
  let hash = leaves[index];
  return proveInclusion(index, SIZE, (_level, sibling) => sibling % 2 === 0).map((isLeft, step) => {
    const sibling = Buffer.from(path[step], 'base64');
    const [left, right] = isLeft ? [sibling, hash] : [hash, sibling];
    hash = hashChildren(left, right);
    return { siblingIs: isLeft ? 'left' : 'right', left: toHex(left), right: toHex(right), parent: toHex(hash) };
  });
}

// The private key is the hash of a public sentence, so it must never sign anything real.
const secret = Buffer.from(sha256(encodeUtf8('Treering test vectors')));
const curve = createECDH('prime256v1');
curve.setPrivateKey(secret);
const [x, y] = [1, 33].map((offset) => curve.getPublicKey().toString('base64url', offset, offset + 32));
const signer = signerOf(
  createPrivateKey({ format: 'jwk', key: { kty: 'EC', crv: 'P-256', x, y, d: secret.toString('base64url') } }),
);
const key = await logKeyOf(signer.publicKey);
const keys = { keys: [key] };
const rootHash = toBase64(trees[SIZE].root);
const claims = {
  kid: key.kid,
  raid: 'test-vectors',
  origin: 'log.example.com',
  timestamp: 1_767_225_600,
  treeSize: SIZE,
  rootHash,
};
const rootSignature = await signHead(claims, signer.sign);
const [header, payload] = rootSignature
  .split('.', 2)
  .map((part) => JSON.parse(Buffer.from(part, 'base64url').toString()));

const pairs = trees.flatMap((_, size) => Array.from({ length: size + 1 }, (_, i) => [i, size]));
const worked = await inclusion(4, SIZE);
const signed = { ...worked, rootSignature };
const growth = await consistency(3, SIZE);
const old = { root: growth.oldRootHash };
const otherSignature = (await signHead({ ...claims, timestamp: 0 }, signer.sign)).split('.')[2];

write('entries', {
  accepted: ENTRIES.map(([name, input], i) => ({
    name,
    input,
    canonical: canonical[i].toString(),
    canonicalHex: canonical[i].toString('hex'),
    leafHash: toHex(leaves[i]),
  })),
  refused: REFUSED_ENTRIES.map(([code, input]) => ({ code, input })),
});
write(
  'roots',
  trees.map(({ size, root }) => ({
    treeSize: String(size),
    hex: toHex(root),
    base64: toBase64(root),
    base64url: toBase64Url(root),
  })),
);
write('inclusion', {
  worked: { entry: canonical[4].toString(), proof: worked, steps: stepsOf(4, worked) },
  all: await Promise.all(pairs.filter(([i, size]) => i < size).map(([i, size]) => inclusion(i, size))),
});
write('consistency', await Promise.all(pairs.map(([i, size]) => consistency(i, size))));
write('signed-head', {
  keys,
  header,
  payload,
  head: { treeSize: String(SIZE), rootHash, rootSignature, treeVersion: 1 },
  proof: signed,
});

const MUST_FAIL: [name: string, step: string, proof: object, given: object][] = [
  ['A size as a JSON number', 'format', { ...signed, treeSize: SIZE }, { keys }],
  ['An index with a leading zero', 'format', { ...signed, leafIndex: '04' }, { keys }],
  ['A leaf hash in upper case', 'format', { ...signed, leafHash: signed.leafHash.toUpperCase() }, { keys }],
  ['A root without padding', 'format', { ...signed, rootHash: rootHash.slice(0, -1) }, { keys }],
  [
    'A hash of 31 bytes',
    'format',
    { ...signed, path: signed.path.with(0, Buffer.alloc(31).toString('base64')) },
    { keys },
  ],
  ['Another tree version', 'format', { ...signed, treeVersion: 2 }, { keys }],
  ['Another entry', 'entry', signed, { keys, entry: ENTRIES[0][1] }],
  ['An index outside the tree', 'inclusion', { ...signed, leafIndex: String(SIZE) }, { keys }],
  ['Another index', 'inclusion', { ...signed, leafIndex: '5' }, { keys }],
  ['A path cut short', 'inclusion', { ...signed, path: signed.path.slice(0, -1) }, { keys }],
  ['A path with a hash too many', 'inclusion', { ...signed, path: [...signed.path, rootHash] }, { keys }],
  ['A size that fits the path but was not signed', 'head', { ...signed, treeSize: '8' }, { keys }],
  ["Another tree under this one's signature", 'head', { ...(await inclusion(4, 6)), rootSignature }, { keys }],
  ['No signature', 'signature', worked, { keys }],
  [
    "Another head's signature",
    'signature',
    { ...signed, rootSignature: rootSignature.replace(/[^.]+$/, otherSignature) },
    { keys },
  ],
  ['An unknown key', 'key', signed, { keys: { keys: [{ ...key, kid: 'another' }] } }],
  ['Another origin', 'origin', signed, { keys, origin: 'other.example.com' }],
  ['Another root', 'root', worked, old],
  [
    'A consistency path in reverse',
    'consistency',
    { ...growth, consistencyPath: growth.consistencyPath.toReversed() },
    old,
  ],
  ['An empty consistency path', 'consistency', { ...growth, consistencyPath: [] }, old],
  ['A tree that shrinks', 'consistency', { ...growth, newTreeSize: '2' }, old],
  ['Two roots for one size', 'consistency', { ...growth, newTreeSize: '3', consistencyPath: [] }, old],
];
write(
  'must-fail',
  MUST_FAIL.map(([name, step, proof, given]) => ({ name, step, proof, given })),
);

const [lookups, falseLookups] = await lookupVectors({ ...claims, sign: signer.sign }, keys);
write('lookup', lookups);
write('lookup-must-fail', falseLookups);
