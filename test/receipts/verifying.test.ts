import { createPublicKey } from 'node:crypto';
import { encode, Tagged } from 'cborg';
import { describe, expect, test } from 'vitest';
import { generateKey } from '../../src/log/keys/signer.js';
import { describeVerdict } from '../../src/verify/describe.js';
import { verify } from '../../src/verify/index.js';
import { failure, payloadOf, tempLog } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { assembled, partsOf, pathOf, SIZE_LABEL, signedParts } from '../support/receipts.js';
import { base64, hex, leafOf, numbered, treeOf } from '../support/reference.js';

const tree = treeOf(numbered(21));
const stepOf = (verdict) =>
  verdict.then(
    () => 'verified',
    (error) => error.step ?? error.code,
  );

async function logOf21() {
  const { log } = await tempLog({ origin: 'log.example' });
  await log.appendBatch(numbered(21));
  return { log, keys: await log.keys() };
}

describe('a receipt of ours', () => {
  test('verifies for each leaf and from each size, and says who signed what', async () => {
    const { log, keys } = await logOf21();
    const { kid, raid, timestamp } = payloadOf((await log.head()).rootSignature, 0);
    const signature = { kid, raid, timestamp, origin: 'log.example' };
    for (let n = 0; n < 21; n++) {
      expect(await verify(await log.inclusionReceipt(n), { keys, entry: `{ "n": ${n}.0 }` })).toEqual({
        kind: 'inclusion-receipt',
        leafIndex: String(n),
        leafHash: hex(leafOf({ n })),
        treeSize: '21',
        rootHash: base64(tree.root(21)),
        signature,
      });
      const { consistencyPath: _, treeVersion: __, ...trees } = tree.consistencyProof(n + 1, 21);
      expect(await verify(await log.consistencyReceipt(n + 1), { keys, root: tree.root(n + 1) })).toEqual({
        kind: 'consistency-receipt',
        ...trees,
        signature,
      });
    }
  });

  test('is refused with any other size or index', async () => {
    const { log, keys } = await logOf21();
    for (const [receipt, options] of [
      [await log.inclusionReceipt(20), { keys, entry: { n: 20 } }],
      [await log.inclusionReceipt(5), { keys, entry: { n: 5 } }],
      [await log.consistencyReceipt(6), { keys, root: tree.root(6) }],
      [await log.consistencyReceipt(16), { keys, root: tree.root(16) }],
    ]) {
      const parts = partsOf(receipt);
      const [first, second, path] = parts.proof;
      const accepted = [];
      for (let a = 0; a <= 32; a++) {
        for (let b = 0; b <= 32; b++) {
          if (a !== first && b !== second && Math.abs(a - b) !== 1) continue;
          const step = await stepOf(verify(assembled({ ...parts, proof: [a, b, path] }), options));
          expect(step).not.toBe('invalid_argument');
          if (step === 'verified') accepted.push([a, b]);
        }
      }
      expect(accepted).toEqual([[first, second]]);
    }
  });

  test('is refused if the size is changed in its header too, or any one bit is', async () => {
    const { log, keys } = await logOf21();
    const [receipt, options] = [await log.inclusionReceipt(20), { keys, entry: { n: 20 } }];
    const parts = partsOf(receipt);
    for (const size of [19, undefined]) {
      const header = [...parts.header].flatMap(([label, value]) =>
        label === SIZE_LABEL ? (size ? [[label, size]] : []) : [[label, value]],
      );
      const changed = assembled({ ...parts, protectedBytes: encode(new Map(header)), proof: [19, 18, parts.proof[2]] });
      expect(await stepOf(verify(changed, options))).toBe('signature');
    }
    for (let at = 0; at < receipt.length; at++) {
      const changed = receipt.map((byte, i) => (i === at ? byte ^ (1 << (at % 8)) : byte));
      await expect(verify(changed, options), `byte ${at}`).rejects.toHaveProperty('code');
    }
  });

  test('holds only with all that the user gives', async () => {
    const { log, keys } = await logOf21();
    const [inclusion, consistency] = [await log.inclusionReceipt(5), await log.consistencyReceipt(6)];
    const [entry, root] = [{ n: 5 }, tree.root(6)];
    const stranger = await (await tempLog()).log.keys();
    const pem = createPublicKey({ key: keys.keys[0], format: 'jwk' }).export({ type: 'spki', format: 'pem' });
    for (const [receipt, options, expected] of [
      [inclusion, { keys: pem, leaf: Buffer.from('{"n":5}'), origin: 'log.example' }, 'verified'],
      [inclusion, { keys, entry, root: tree.root(21), size: 21 }, 'verified'],
      [inclusion, { keys, entry: { n: 6 } }, 'signature'],
      [inclusion, { keys: stranger, entry }, 'key'],
      [inclusion, { keys: { ...stranger.keys[0], kid: keys.keys[0].kid }, entry }, 'signature'],
      [inclusion, { keys, entry, origin: 'other.example' }, 'origin'],
      [inclusion, { keys, entry, root }, 'root'],
      [inclusion, { root: tree.root(21), size: 22, entry }, 'root'],
      [inclusion, { keys, entry, policy: noteSigner('log.example').vkey }, 'key'],
      [inclusion, { keys, entry, owner: stranger.keys[0] }, 'owner'],
      [inclusion, { keys }, 'invalid_argument'],
      [inclusion, { keys, entry, seal: {} }, 'invalid_argument'],
      [inclusion, { keys, entry, where: { '/n': '5' } }, 'invalid_argument'],
      [consistency, { keys, root, size: 6, origin: 'log.example' }, 'verified'],
      [consistency, { keys, root, size: 7 }, 'root'],
      [consistency, { keys, root: tree.root(7) }, 'consistency'],
      [consistency, { keys: stranger, root }, 'key'],
      [consistency, { keys }, 'invalid_argument'],
      [consistency, { root }, 'invalid_argument'],
      [consistency, { keys, root, entry }, 'invalid_argument'],
      [await log.consistencyReceipt(16), { keys, root }, 'signature'],
      [await log.consistencyReceipt(21), { keys, root }, 'signature'],
    ])
      expect(await stepOf(verify(receipt, options)), JSON.stringify(options)).toEqual(expected);
  });

  test('checked against a root alone, gives its numbers only with a trusted size', async () => {
    const receipt = await (await logOf21()).log.inclusionReceipt(5);
    const options = { root: tree.root(21), entry: { n: 5 } };
    const shown = { kind: 'inclusion-receipt', leafHash: hex(leafOf({ n: 5 })), rootHash: base64(tree.root(21)) };
    expect(await verify(receipt, options)).toEqual(shown);
    expect(await verify(receipt, { ...options, size: 21 })).toEqual({ ...shown, leafIndex: '5', treeSize: '21' });
  });
});

describe("another log's receipt", () => {
  const key = generateKey();
  const jwk = createPublicKey(key).export({ format: 'jwk' });
  const options = { keys: { keys: [{ ...jwk, kid: 'one' }] }, entry: { n: 5 } };
  const proofOf = (n) => [21, n, pathOf(tree.inclusionProof(n, 21))];
  const receiptWith = (parameters = [], changes = {}) =>
    assembled({ ...signedParts(key, tree.root(21), parameters), label: -1, proof: proofOf(5), ...changes });

  test('shows that the entry is under a signed root, and nothing of numbers that are not signed', async () => {
    const verdict = await verify(receiptWith(), { ...options, origin: 'log.example' });
    expect(verdict).toEqual({
      kind: 'inclusion-receipt',
      leafHash: hex(leafOf({ n: 5 })),
      rootHash: base64(tree.root(21)),
      signature: { kid: 'one', originChecked: false },
    });
    expect(describeVerdict(verdict, options)).toMatch(
      /^Verified: the entry is in the tree with root \S+, signed by the log with key one\..*index is not known/,
    );
    const resized = receiptWith([], { proof: [30, 5, proofOf(5)[2]] });
    expect(await verify(resized, { ...options, origin: 'log.example' })).toEqual(verdict);

    const growth = receiptWith([], { label: -2, proof: [6, 30, pathOf(tree.consistencyProof(6, 21))] });
    expect(await verify(growth, { keys: options.keys, root: tree.root(6), size: 6 })).toEqual({
      kind: 'consistency-receipt',
      oldTreeSize: '6',
      oldRootHash: base64(tree.root(6)),
      newRootHash: base64(tree.root(21)),
      signature: { kid: 'one' },
    });
  });

  test('takes nothing from its unprotected header but the proofs and the name of a key', async () => {
    const more = [
      [SIZE_LABEL, 21],
      [15, new Map([[1, 'log.example']])],
      [4, Buffer.from('one')],
    ];
    expect(await verify(receiptWith([], { more }), options)).toEqual(await verify(receiptWith(), options));
  });

  test.each([
    ['several proofs', 'verified', [], { encoded: [proofOf(4), proofOf(5)].map((proof) => encode(proof)) }],
    ['the root as its payload', 'verified', [], { payload: tree.root(21) }],
    ['unknown parameters', 'verified', [['when', new Tagged(1, 1.5)]]],
    ['a known critical parameter', 'verified', [[2, [395]]]],
    ['a time with a fraction', 'verified', [[15, new Map([[6, 1.5]])]]],
    ['a signed payload to which the path does not lead', 'head', [], { payload: tree.root(21), proof: proofOf(4) }],
    ['an unknown kid', 'key', [[4, Buffer.from('two')]]],
    ['an index outside the tree', 'inclusion', [], { proof: [5, 5, []] }],
  ])('with %s gives: %s', async (_name, expected, parameters, changes?) => {
    expect(await stepOf(verify(receiptWith(parameters, changes), options))).toBe(expected);
  });

  test('proves nothing from size 0, whatever its payload', async () => {
    const receipt = receiptWith([], { label: -2, proof: [0, 21, []], payload: tree.root(21) });
    expect(await stepOf(verify(receipt, { keys: options.keys, root: tree.root(21) }))).toBe('consistency');
  });

  const header = (bytes) => ({ protectedBytes: Buffer.from(bytes, 'hex') });
  test.each([
    [/alg \(label 1\) must be -7 \(ES256\), got -35/, receiptWith([[1, -35]])],
    [/vds \(label 395\) must be 1 \(RFC9162_SHA256\), got 2/, receiptWith([[395, 2]])],
    [/got the float 1/, receiptWith([], header('a2012619018bf93c00'))],
    [/repeat map key/, receiptWith([], header('a30126012619018b01'))],
    [/unknown parameter "x" as critical/, receiptWith([[2, ['x']]])],
    [/iat must be a number of seconds/, receiptWith([[15, new Map([[6, 2n ** 63n]])]])],
    [/signature must be 64 bytes, got 70/, receiptWith([], { signature: new Uint8Array(70) })],
    [/must be an unsigned integer, got -1/, receiptWith([], { proof: [21, -1, []] })],
    [/must be 32 bytes, got 31/, receiptWith([], { proof: [2, 0, [new Uint8Array(31)]] })],
    [/0 to 65 items/, receiptWith([], { proof: [2, 0, Array(66).fill(new Uint8Array(32))] })],
    [/1 to 16 items/, receiptWith([], { encoded: Array(17).fill(encode(proofOf(5))) })],
    [/no proof of inclusion/, receiptWith([], { label: -3 })],
    [/limit of 65536 bytes/, receiptWith([], { more: [[99, new Uint8Array(65_536)]] })],
    [/limit of 1000 items/, Buffer.from(`d284${'81'.repeat(60_000)}`, 'hex')],
    [/not enough/, Buffer.from('d2849b0000ffffffffffff', 'hex')],
    [/not enough/, receiptWith().subarray(0, 100)],
    [/more bytes follow its end/, Buffer.concat([receiptWith(), receiptWith()])],
  ])('is refused as unreadable: %s', async (message, receipt) => {
    await expect(verify(receipt, options)).rejects.toMatchObject(failure('invalid_argument', message));
  });
});
