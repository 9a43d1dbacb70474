import { generateKeyPairSync } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { describeVerdict } from '../../src/verify/describe.js';
import { verify } from '../../src/verify/index.js';
import { headSigner } from '../support/heads.js';
import { failure } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { base64, numbered, treeOf } from '../support/reference.js';

const signer = headSigner();
const { keys } = signer;
const entries = numbered(13);
const [tree, fork] = [treeOf(entries), treeOf(numbered(13, 100))];
const head = await signer.head(tree, 13);
const beside = (size) => ({ signedHead: head, signedHeadPath: tree.consistencyProof(size, 13).consistencyPath });

describe('a proof with a signedHead', () => {
  const inclusion = { ...tree.inclusionProof(2, 7), ...beside(7) };
  const consistency = { ...tree.consistencyProof(3, 7), ...beside(7) };

  test('verifies with keys at every size', async () => {
    for (let size = 0; size <= 13; size++) {
      const shown = { signedTreeSize: '13', signature: { kid: 'one' } };
      const proofs = [tree.consistencyProof(size >> 1, size), ...(size ? [tree.inclusionProof(size >> 1, size)] : [])];
      for (const proof of proofs) expect(await verify({ ...proof, ...beside(size) }, { keys })).toMatchObject(shown);
    }
  });

  test('says which tree was signed, and whether the old root was one that the user knew', async () => {
    const said = async (proof, given) => describeVerdict(await verify(proof, given), given);
    expect(await said(inclusion, { keys })).toMatch(/size 7, a prefix of the tree of size 13 that was signed by log/);
    expect(await said(consistency, { keys })).toMatch(/give it as --root/);
    expect(await said(consistency, { keys, root: tree.root(3) })).toMatch(/size 3, which has the trusted root. The/);
  });

  test('is not called signed when only a root was trusted', async () => {
    const forged = { signedHead: await headSigner().head(fork, 13) };
    for (const [proof, size] of [
      [inclusion, 7],
      [consistency, 3],
    ]) {
      const shown = await verify({ ...proof, ...forged }, { root: tree.root(size) });
      expect([shown.signature, shown.signedTreeSize]).toEqual([undefined, undefined]);
    }
  });

  test('fails when any link to the signature is false', async () => {
    const otherKey = await headSigner().head(tree, 13);
    const anyRoot = base64(fork.root(5));
    for (const [step, proof, options] of [
      ['consistency', { ...fork.inclusionProof(2, 7), ...beside(7) }],
      ['consistency', { ...fork.consistencyProof(3, 7), ...beside(7) }],
      ['consistency', { ...fork.inclusionProof(2, 13), ...beside(13) }],
      ['consistency', { ...inclusion, signedHead: await signer.head(tree, 5) }],
      // The path of leaf 2 is the same for sizes 7 and 8, so only the path to the head can tell them apart.
      ['consistency', { ...inclusion, treeSize: '8' }],
      ['consistency', { ...tree.consistencyProof(0, 7), ...beside(7), oldRootHash: anyRoot }],
      ['consistency', { ...tree.consistencyProof(0, 7), ...beside(7), newRootHash: anyRoot }],
      ['consistency', { ...tree.consistencyProof(0, 0), ...beside(0), newRootHash: anyRoot }],
      ['head', { ...inclusion, signedHead: { ...head, treeSize: '14' } }],
      ['signature', { ...inclusion, signedHead: otherKey }],
      ['signature', { ...consistency, signedHead: { ...head, rootSignature: undefined } }],
      ['format', { ...inclusion, signedHeadPath: undefined }],
      ['origin', consistency, { origin: 'other.example' }],
      ['root', consistency, { root: fork.root(3) }],
      ['root', inclusion, { root: tree.root(13) }],
    ]) {
      await expect(verify(proof, { keys, ...options }), JSON.stringify(proof)).rejects.toMatchObject({ step });
    }
  });
});

test("a consistency proof with a checkpoint verifies with the log's policy, if the checkpoint is of its new tree", async () => {
  const log = noteSigner('log.example');
  const noteAt = (size, of = tree) => {
    const text = `log.example\n${size}\n${base64(of.root(size))}\n`;
    return `${text}\n${log.line(text)}`;
  };
  const check = (checkpoint, policy = log.vkey) => verify({ ...tree.consistencyProof(3, 7), checkpoint }, { policy });
  expect(await check(noteAt(7))).toMatchObject({ kind: 'consistency', origin: 'log.example' });
  await expect(check(noteAt(8))).rejects.toMatchObject({ step: 'head' });
  await expect(check(noteAt(7, fork))).rejects.toMatchObject({ step: 'head' });
  await expect(check(noteAt(7), noteSigner('log.example').vkey)).rejects.toMatchObject({ step: 'key' });
  await expect(check(undefined)).rejects.toMatchObject({ step: 'key' });
});

describe('the answer to a batch', () => {
  const itemOf = (index, of = tree) => {
    const { leafHash, leafIndex, path } = of.inclusionProof(index, 13);
    return { leafIndex, leafHash, duplicate: false, path };
  };
  const answer = { ...head, entries: [itemOf(11), itemOf(12)] };

  test('verifies each of its entries, given as values or as text', async () => {
    const items = ['11', '12'].map((leafIndex) => ({ kind: 'inclusion', leafIndex, signature: { kid: 'one' } }));
    for (const entry of [undefined, entries.slice(11), '{"n":11}\n{"n":12}\n', Buffer.from('[{"n":11},{"n":12}]')])
      expect(await verify(answer, { keys, entry })).toMatchObject({ kind: 'list', items });
  });

  test('fails if one entry is false, even with a signed tree of its own beside it', async () => {
    const own = { ...itemOf(12, fork), ...(await signer.head(fork, 13)) };
    await expect(verify({ ...answer, entries: [itemOf(11), own] }, { keys })).rejects.toMatchObject({
      step: 'inclusion',
      message: expect.stringMatching(/^proof 2: /),
    });
    await expect(verify(answer, { keys, entry: [{ n: 11 }, { n: 0 }] })).rejects.toMatchObject({ step: 'entry' });
  });

  test.each([
    [/proofs=true/, { ...head, entries: [{ ...itemOf(11), path: undefined }] }, undefined],
    [/empty/, { ...head, entries: [] }, undefined],
    [/empty/, { heads: [] }, undefined],
    [/one entry for each proof/, answer, { n: 11 }],
  ])('is refused, and not called false, when it cannot prove its entries (%s)', async (message, given, entry) => {
    await expect(verify(JSON.stringify(given), { keys, entry })).rejects.toMatchObject(
      failure('invalid_argument', message),
    );
  });
});

test('the results of append verify, alone or in an array, and an array hides no other kind of proof', async () => {
  const receipts = [3, 4].map((index) => ({ proof: { ...tree.inclusionProof(index, 13), ...head }, duplicate: false }));
  expect(await verify(receipts[0], { keys, entry: { n: 3 } })).toMatchObject({ kind: 'inclusion', leafIndex: '3' });
  expect((await verify(receipts, { keys, entry: entries.slice(3, 5) })).items).toHaveLength(2);
  const evidence = { type: 'treering-fork-evidence/v1', smaller: head, larger: await signer.head(fork, 13) };
  await expect(verify([head, evidence], { keys })).rejects.toMatchObject(failure('invalid_argument', /by itself/));
});

test('the result says so when an origin was expected and the head names none', async () => {
  const nameless = headSigner({});
  const proof = await nameless.head(tree, 13);
  const shown = await verify(proof, { keys: nameless.keys, origin: 'log.example' });
  expect(shown.signature.originChecked).toBe(false);
  expect(describeVerdict(shown, {})).toMatch(/The origin was not checked/);
  expect((await verify(proof, { keys: nameless.keys })).signature).not.toHaveProperty('originChecked');
  expect((await verify(head, { keys, origin: 'log.example' })).signature).not.toHaveProperty('originChecked');
});

describe('PEM public keys', () => {
  test('verify a head whatever its kid, alone or among others, and as Windows saves them', async () => {
    const windows = Buffer.from(`\ufeff${signer.pem.replaceAll('\n', '\r\n')}`, 'utf16le');
    for (const pem of [signer.pem, `# retired\n${headSigner().pem}\n${signer.pem}`, windows])
      expect(await verify(head, { keys: pem })).toMatchObject({ signature: { kid: 'one' } });
    await expect(verify(head, { keys: headSigner().pem })).rejects.toMatchObject({ step: 'key' });
  });

  test('do not make a key with another kid count', async () => {
    const renamed = { keys: [{ ...keys.keys[0], kid: 'two' }] };
    await expect(verify(head, { keys: renamed })).rejects.toMatchObject({ step: 'key' });
  });

  test.each([
    [/got "PRIVATE KEY"; "openssl pkey -pubout"/, signer.privatePem],
    [/P-256/, generateKeyPairSync('ed25519').publicKey.export({ type: 'spki', format: 'pem' })],
    [/whole/, signer.pem.slice(0, 80)],
  ])('are refused with the cause: %s', async (message, pem) => {
    await expect(verify(head, { keys: pem })).rejects.toMatchObject(failure('invalid_argument', message));
  });
});
