import fc from 'fast-check';
import { CompactSign, exportJWK, generateKeyPair } from 'jose';
import { describe, expect, test } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { failure } from '../support/logs.js';
import { base64, leaf, node, numbered, referenceTree, treeOf } from '../support/reference.js';

// Heads are signed here with jose, not with the product's signer.
const pair = await generateKeyPair('ES256');
const keys = { keys: [{ ...(await exportJWK(pair.publicKey)), kid: 'one' }] };
const entries = numbered(21);
const tree = treeOf(entries);

async function signed(proof, { header = {}, edit = (payload) => payload, key = pair.privateKey } = {}) {
  const payload = `{"checkpointFormat":"c2sp/v1","origin":"log.example","rootHash":"${proof.rootHash}","timestamp":1700000000,"treeSize":${proof.treeSize}}`;
  const rootSignature = await new CompactSign(Buffer.from(edit(payload)))
    .setProtectedHeader({ alg: 'ES256', kid: 'one', raid: 'r', timestamp: 1700000000, typ: 'JWT', ...header })
    .sign(key);
  return { ...proof, rootSignature };
}
const proof = await signed(tree.inclusionProof(5, 21));
const failsAt = (step, message = /./) => ({ ...failure('verification_failed', message), step });

describe('an inclusion proof', () => {
  test('verifies against keys, a root or both, and says what it showed', async () => {
    const shown = {
      kind: 'inclusion',
      leafIndex: '5',
      leafHash: proof.leafHash,
      treeSize: '21',
      rootHash: proof.rootHash,
    };
    const signature = { kid: 'one', origin: 'log.example', raid: 'r', timestamp: 1700000000 };
    expect(await verify(proof, { keys, entry: entries[5], origin: 'log.example' })).toEqual({ ...shown, signature });
    expect(await verify(JSON.stringify(proof), { root: proof.rootHash, size: 21 })).toEqual(shown);
    expect(await verify(proof, { root: proof.rootHash, keys: JSON.stringify(keys) })).toMatchObject({ signature });
  });

  test('cannot vouch for itself', async () => {
    await expect(verify(proof, {})).rejects.toMatchObject(failure('invalid_argument', /cannot vouch for itself/));
    await expect(verify(proof, { root: proof.rootHash, origin: 'x' })).rejects.toMatchObject(
      failure('invalid_argument'),
    );
  });

  test.each([
    ['format', /leafIndex .* the number 5/, { leafIndex: 5 }],
    ['format', /leafIndex/, { leafIndex: '05' }],
    ['format', /treeSize/, { treeSize: '18446744073709551616' }],
    ['format', /leafHash/, { leafHash: proof.leafHash.toUpperCase() }],
    ['format', /path\[0\]/, { path: [base64(Buffer.alloc(31))] }],
    ['format', /path\[0\]/, { path: [`${'A'.repeat(42)}B=`] }],
    ['format', /rootHash/, { rootHash: proof.rootHash.slice(0, -1) }],
    ['format', /treeVersion/, { treeVersion: 2 }],
    ['format', /compact JWS/, { rootSignature: 'a.b' }],
    ['inclusion', /outside/, { leafIndex: '21' }],
    ['inclusion', /too short/, { path: proof.path.slice(1) }],
    ['inclusion', /too long/, { path: [...proof.path, proof.path[0]] }],
    ['inclusion', /do not lead/, { leafIndex: '4' }],
    ['head', /signed size is 21, not 22/, { treeSize: '22' }],
    ['head', /signed root/, tree.inclusionProof(5, 20)],
    ['signature', /no rootSignature/, { rootSignature: undefined }],
  ])('fails the step %s with %s', async (step, message, change) => {
    await expect(verify({ ...proof, ...change }, { keys })).rejects.toMatchObject(failsAt(step, message));
  });

  test('fails for another entry, root, size, origin or key', async () => {
    const other = (await generateKeyPair('ES256')).privateKey;
    for (const [given, options, expected] of [
      [proof, { keys, entry: entries[6] }, failsAt('entry')],
      [proof, { keys, root: tree.root(20) }, failsAt('root')],
      [proof, { root: tree.root(21), size: '22' }, failsAt('root')],
      [proof, { keys, origin: 'other.example' }, failsAt('origin')],
      [await signed(proof, { key: other }), { keys }, failsAt('signature')],
      [await signed(proof, { header: { kid: 'two' } }), { keys }, failsAt('key')],
      [await signed(proof, { header: { typ: 'JOSE' } }), { keys }, failsAt('format', /typ/)],
      [
        await signed(proof, { header: { alg: 'HS256' }, key: Buffer.from(keys.keys[0].x) }),
        { keys },
        failsAt('format', /alg/),
      ],
      [
        await signed(proof, { edit: (p) => p.replace('treeSize', 'treesize') }),
        { keys },
        failsAt('format', /treeSize.*"treesize"/),
      ],
      [await signed(proof, { edit: (p) => p.replace('{', '{"treeSize":3,') }), { keys }, failsAt('format', /twice/)],
    ]) {
      await expect(verify(given, options)).rejects.toMatchObject(expected);
    }
  });

  test('fails after any one-bit change to its hashes or its signature, as text or as bytes', async () => {
    const flipText = (text, bit) => flipBytes(text, bit, 'latin1');
    function flipBytes(text, bit, encoding) {
      const bytes = Buffer.from(text, encoding);
      bytes[(bit >> 3) % bytes.length] ^= 1 << (bit & 7);
      return bytes.toString(encoding);
    }
    const changes = [flipText, flipBytes].flatMap((flip) => [
      (p, bit) => ({ leafHash: flip(p.leafHash, bit, 'hex') }),
      (p, bit) => ({ rootHash: flip(p.rootHash, bit, 'base64') }),
      (p, bit, n) => ({ path: p.path.with(n % p.path.length, flip(p.path[n % p.path.length], bit, 'base64')) }),
      (p, bit, n) => ({
        rootSignature: p.rootSignature
          .split('.')
          .map((part, i) => (i === n % 3 ? flip(part, bit, 'base64url') : part))
          .join('.'),
      }),
    ]);
    await fc.assert(
      fc.asyncProperty(
        fc.nat(20),
        fc.constantFrom(...changes),
        fc.nat(4095),
        fc.nat(99),
        async (index, change, bit, n) => {
          const good = { ...tree.inclusionProof(index, 21), rootSignature: proof.rootSignature };
          await expect(verify({ ...good, ...change(good, bit, n) }, { keys })).rejects.toMatchObject({
            code: 'verification_failed',
          });
        },
      ),
      { seed: 27, numRuns: 3000 },
    );
    // The last character of a signature has four bits that lenient decoders ignore.
    for (let bit = 0; bit < 8; bit++) {
      const rootSignature = proof.rootSignature.slice(0, -1) + flipText(proof.rootSignature.slice(-1), bit);
      await expect(verify({ ...proof, rootSignature }, { keys })).rejects.toMatchObject({
        code: 'verification_failed',
      });
    }
  });
});

describe('a consistency proof', () => {
  const extension = tree.consistencyProof(7, 21);

  test('verifies against the old root only', async () => {
    expect(await verify(extension, { root: tree.root(7) })).toMatchObject({
      newRootHash: base64(tree.root(21)),
      vacuous: false,
    });
    await expect(verify(extension, { root: tree.root(21) })).rejects.toMatchObject(failsAt('root'));
    await expect(verify(extension, { keys })).rejects.toMatchObject(failsAt('signature'));
  });

  test('fails after any one-bit change to its hashes', async () => {
    const hashes = [extension.oldRootHash, extension.newRootHash, ...extension.consistencyPath];
    for (let bit = 0; bit < hashes.length * 256; bit++) {
      const bytes = hashes.map((hash) => Buffer.from(hash, 'base64'));
      bytes[bit >> 8][(bit >> 3) & 31] ^= 1 << (bit & 7);
      const [oldRootHash, newRootHash, ...consistencyPath] = bytes.map(base64);
      const changed = { ...extension, oldRootHash, newRootHash, consistencyPath };
      await expect(verify(changed, { root: oldRootHash })).rejects.toMatchObject(failsAt('consistency'));
    }
  });

  test('from size 0 is accepted as HCS-27 demands, is marked vacuous, and cannot stand in for a known size', async () => {
    const empty = { ...extension, oldTreeSize: '0', newRootHash: base64(leaf('anything')) };
    expect(await verify(empty, { root: tree.root(7) })).toMatchObject({ vacuous: true });
    await expect(verify(empty, { root: tree.root(7), size: 7 })).rejects.toMatchObject(failsAt('root'));
  });
});

describe('in huge trees', () => {
  // Every leaf is alike but a few, so any subtree without one of those has a hash that depends only on its size.
  const sizes = [32n, 53n].flatMap((bits) => [-1n, 0n, 1n, 2n].map((step) => 2n ** bits + step));
  test.each([...sizes, 2n ** 64n - 1n])('proofs at size %s verify, and their neighbours do not', async (size) => {
    const marked = [0n, 2n ** 31n, 2n ** 32n - 2n, size / 2n + 1n, size - 2n, size - 1n];
    const plain = (n) => (n === 1n ? leaf('') : ((half) => node(half, half))(plain(n / 2n)));
    const huge = referenceTree(
      (index) => leaf(marked.includes(index) ? String(index) : ''),
      (start, n) =>
        (n & (n - 1n)) === 0n && !marked.some((index) => index >= start && index < start + n) ? plain(n) : undefined,
    );
    for (const index of marked) {
      const inclusion = await signed(huge.inclusionProof(index, size));
      expect(await verify(inclusion, { keys })).toMatchObject({ leafIndex: String(index), treeSize: String(size) });
      await expect(verify({ ...inclusion, leafIndex: String(index ^ 1n) }, { keys })).rejects.toMatchObject(
        failsAt('inclusion'),
      );
      const missigned = await signed(inclusion, { edit: (payload) => payload.replace(`${size}}`, `${size - 1n}}`) });
      await expect(verify(missigned, { keys })).rejects.toMatchObject(failsAt('head'));
      const consistency = huge.consistencyProof(index + 1n, size);
      expect(await verify(consistency, { root: huge.root(index + 1n) })).toMatchObject({ newTreeSize: String(size) });
    }
  });
});

test("a batch's answer without paths is not taken for a head, which would seem to verify its entries", async () => {
  const { leafHash, leafIndex, path, ...head } = proof;
  expect(await verify(head, { keys })).toMatchObject({ kind: 'head', treeSize: '21' });
  const batch = { ...head, entries: [{ leafHash, leafIndex }] };
  await expect(verify(batch, { keys })).rejects.toMatchObject(failure('invalid_argument'));
});
