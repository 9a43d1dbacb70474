import { describe, expect, test } from 'vitest';
import { TileClient } from '../../src/client/index.js';
import { readVerifierKey } from '../../src/formats/c2sp/keys.js';
import { readNote, signaturesBy } from '../../src/formats/c2sp/note.js';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { readTilePath, tilePath } from '../../src/formats/c2sp/tiles.js';
import { verify } from '../../src/verify/index.js';
import { Witness } from '../../src/witness/witness.js';
import { corpusBytes, corpusJson, corpusPath, hasCorpus } from '../support/corpus.js';
import { failure, servedFolder, tempFolder, text } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { treering } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';

test('a tile has exactly one path', () => {
  for (const [path, level, index, width] of [
    ['tile/0/005', 0, 5, 256],
    ['tile/2/x001/000.p/17', 2, 1000, 17],
    ['tile/entries/x001/x234/067.p/255', 'entries', 1_234_067, 255],
  ]) {
    expect([readTilePath(path), tilePath({ level, index, width })]).toEqual([{ level, index, width }, path]);
  }
  for (const path of [
    '0/5',
    '0/x000/005',
    '00/005',
    '64/005',
    '0/001/000',
    '0/005.p/0',
    '0/005.p/256',
    '0/005.p/01',
    '0/005/',
    '0/xxx',
    'data/005',
  ]) {
    expect(readTilePath(`tile/${path}`), path).toBeUndefined();
  }
});

describe('a tlog-proof', () => {
  const log = noteSigner('log.example');
  const [a, b, c] = ['a', 'b', 'c'].map((name) => noteSigner(name, 4));
  const policy = `# Two of three, one of them c\nlog ${log.vkey}\nwitness A ${a.vkey}\n\twitness B  ${b.vkey}\nwitness C ${c.vkey} https://c.example\ngroup AB any A B\ngroup both all AB C\nquorum both\n`;
  const { path, rootHash } = treeOf(numbered(7)).inclusionProof(4, 7);
  const body = `log.example\n7\n${rootHash}\n`;
  const proofBy = (signers, signed = body) =>
    `c2sp.org/tlog-proof@v1\nextra aGk=\nindex 4\n${path.join('\n')}\n\n${signed}\n${signers.map((signer) => signer.line(signed)).join('')}`;
  const given = { policy, entry: { n: 4 } };

  test('verifies with its quorum, past unknown signers, and as Windows saves it', async () => {
    const proof = proofBy([noteSigner('log.example'), log, c, b]);
    const shown = { kind: 'tlog-proof', leafIndex: '4', treeSize: '7', origin: 'log.example', witnesses: ['c', 'b'] };
    expect(await verify(proof, given)).toMatchObject(shown);
    expect(await verify(Buffer.from(`\ufeff${proof.replaceAll('\n', '\r\n')}`, 'utf16le'), given)).toMatchObject(shown);
    expect(await verify(proof, { root: rootHash, leaf: Buffer.from('{"n":4}') })).toMatchObject({
      leafIndex: '4',
      origin: undefined,
    });
  });

  test.each([
    ['quorum', proofBy([log, a, b]), given],
    ['quorum', proofBy([log, c, c]), given],
    ['key', proofBy([a, c]), given],
    ['signature', proofBy([log, a, c]).replace('\n7\n', '\n8\n'), given],
    ['origin', proofBy([log, a, c], body.replace('log', 'other')), given],
    ['origin', proofBy([log]), { ...given, policy: log.vkey, origin: 'other.example' }],
    ['inclusion', proofBy([log, a, c]), { policy, entry: { n: 5 } }],
    ['format', proofBy([log, a, c]).replace('index 4', 'index 04'), given],
    ['format', proofBy([log, a, c], body.replace('\n7', '\n07')), given],
    ['format', proofBy([log, a, c], `${body}\x1b\n`), given],
  ])('fails at the step %s (%#)', async (step, proof, options) => {
    await expect(verify(proof, options)).rejects.toMatchObject({ step });
  });

  test('is never vouched for by a trust of the wrong kind, nor is an HCS-27 proof', async () => {
    await expect(verify(treeOf(numbered(7)).inclusionProof(4, 7), { policy })).rejects.toMatchObject({ step: 'key' });
    await expect(verify(proofBy([log, a, c]), { policy })).rejects.toMatchObject(failure('invalid_argument', /entry/));
  });

  test.each([
    [`log ${log.vkey}\n`, /no quorum line/],
    ['quorum none\nquorum none', /line 2/],
    [`group G any A\nwitness A ${a.vkey}`, /line 1.*"A" is not defined/],
    [`witness A ${a.vkey}\ngroup G 2 A`, /1 to 1, got "2"/],
    [`witness A ${a.vkey}\ngroup G 2 A A`, /is one already/],
    [`witness A ${a.vkey}\nwitness B ${a.vkey}`, /listed twice/],
    [`witness none ${a.vkey}`, /taken/],
    [`witness A ${log.vkey}`, /type 0x04/],
    [`log x${log.vkey}`, /id .* does not fit/],
    [a.vkey, /name the origin/],
  ])('needs a sound policy (%#)', (bad, message) => {
    expect(() => readPolicy(bad)).toThrow(expect.objectContaining(failure('invalid_argument', message)));
  });
});

describe.skipIf(!hasCorpus)('public C2SP data', () => {
  const keyIn = (path) => text(corpusBytes(path)).trim();

  test('the signed notes of C2SP, Go, Rekor and Pixel verify, and not once changed', () => {
    const notes = corpusJson('signed-notes/notes.json');
    expect(notes).toHaveLength(5);
    for (const { name, vkeys, note } of notes) {
      const keys = vkeys.map(readVerifierKey);
      expect(signaturesBy(keys, readNote(note)).size, name).toBe(1);
      expect(() => signaturesBy(keys, readNote(`x${note}`)), name).toThrow(/not made by/);
    }
  });

  test("our witness takes the step from transparency-dev's tests", async () => {
    const { vkey, oldCheckpoint, newCheckpoint, consistencyProofHex } = corpusJson('signed-notes/witness-step.json');
    const witness = await Witness.open({ data: tempFolder(), name: 'w', logs: readPolicy(vkey).logs });
    const path = consistencyProofHex.map((hash) => `${base64(Buffer.from(hash, 'hex'))}\n`).join('');
    const statuses = [];
    for (const request of [`old 0\n\n${oldCheckpoint}`, `old 5\n${path}\n${newCheckpoint}`])
      statuses.push((await witness.addCheckpoint(request)).status);
    witness.close();
    expect(statuses).toEqual([200, 200]);
  });

  test("Tessera's log is mirrored, its entries are proved, and each of its checkpoints is a prefix", async () => {
    const policy = keyIn('tessera-log/log.vkey');
    const copy = tempFolder();
    const url = await servedFolder(corpusPath('tessera-log/log'));
    expect((await treering(['mirror', copy, '--url', url, '--vkey', policy])).code).toBe(0);
    const client = new TileClient({ url: await servedFolder(copy), policy });
    for (let i = 0; i < 15; i++) {
      expect(await verify(await client.tlogProof(i), { policy, leaf: await client.entry(i) })).toMatchObject({
        treeSize: '15',
      });
      const { rootHash } = await verify(corpusBytes(`tessera-log/log/checkpoint.${i}`), { policy });
      await verify(await client.consistencyProof(i), { root: rootHash, size: i });
    }
    const imported = await treering(['import', copy, '--vkey', policy, '--data', tempFolder()]);
    expect(imported).toMatchObject({ code: 2, stderr: expect.stringMatching(/entry 0 .* not a JSON object/) });
  });

  test("Sunlight's hash tiles are mirrored under a cosignature, and its witness's checkpoint verifies", async () => {
    const origin = 'rome2026h1.example.org';
    const url = await servedFolder(corpusPath('sunlight-mirror-log/log'));
    const trust = ['--vkey', keyIn('sunlight-mirror-log/mirror.vkey'), '--origin', origin];
    const mirrored = await treering(['mirror', tempFolder(), '--url', url, ...trust, '--no-entries', '--json']);
    expect(JSON.parse(mirrored.stdout)).toMatchObject({ origin, treeSize: '300' });
    const policy = keyIn('sunlight-mirror-log/witness.vkey');
    expect(await verify(corpusBytes('sunlight-mirror-log/witness-checkpoint'), { policy, origin })).toMatchObject({
      treeSize: '300',
    });
  });
});
