// C2SP texts and policies as they come from other people's logs and editors.
import { describe, expect, test } from 'vitest';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { verify } from '../../src/verify/index.js';
import { corpusJson, hasCorpus } from '../support/corpus.js';
import { failure } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { base64, numbered, treeOf } from '../support/reference.js';

const log = noteSigner('sum.example');
const witness = noteSigner('witness.example', 4);
const { path, rootHash } = treeOf(numbered(7)).inclusionProof(4, 7);

function checkpointOf(origin, signers = [log], extension = '') {
  const text = `${origin}\n7\n${rootHash}\n${extension}`;
  return `${text}\n${signers.map((signer) => signer.line(text)).join('')}`;
}
const proofUnder = (checkpoint) => `c2sp.org/tlog-proof@v1\nindex 4\n${path.join('\n')}\n\n${checkpoint}`;

describe('a log whose origin is not the name of its key', () => {
  const origin = 'go.sum  database tree';
  const rest = `witness w ${witness.vkey}\nquorum w\n`;
  const checkpoint = checkpointOf(origin, [log, witness]);
  const other = noteSigner('other.example');

  test('is followed, with its quorum, by an origin line or by the origin option', async () => {
    const shown = { origin, witnesses: ['witness.example'] };
    const twoLogs = `log ${other.vkey}\nlog ${log.vkey}\norigin shard 1\n\torigin ${origin} \r\n${rest}`;
    expect(await verify(checkpoint, { policy: twoLogs })).toMatchObject(shown);
    expect(await verify(checkpoint, { policy: `log ${log.vkey}\n${rest}`, origin })).toMatchObject(shown);
    expect(await verify(checkpoint, { policy: `${log.vkey}\norigin ${origin}` })).toMatchObject({ origin });
    await expect(verify(checkpointOf(origin), { policy: twoLogs })).rejects.toMatchObject({ step: 'quorum' });
  });

  test.each([
    ['origin', `log ${log.vkey}\n${rest}`, undefined],
    ['origin', `log ${log.vkey}\norigin shard 1\n${rest}`, origin],
    ['origin', `${log.vkey}\norigin shard 1`, undefined],
    ['origin', `log ${log.vkey}\nlog ${other.vkey}\n${rest}`, origin],
    ['key', `log ${log.vkey}\nlog ${other.vkey}\norigin ${origin}\n${rest}`, undefined],
  ])('is never vouched for by a key that the policy gives to another log (%#)', async (step, policy, given) => {
    await expect(verify(checkpoint, { policy, origin: given })).rejects.toMatchObject({ step });
  });

  test('needs its origin line after its key', () => {
    expect(() => readPolicy(`origin x\nlog ${log.vkey}\nquorum none`)).toThrow(/line 1.*after a log/);
  });

  test.skipIf(!hasCorpus)("such as Rekor's and Pixel's, verifies under a policy", async () => {
    const notes = corpusJson('signed-notes/notes.json').filter(({ name }) => name.endsWith('-ecdsa'));
    expect(notes).toHaveLength(2);
    for (const { vkeys, note } of notes) {
      const [origin, treeSize] = note.split('\n');
      const policy = `log ${vkeys[0]}\norigin ${origin}\nquorum none`;
      expect(await verify(note, { policy })).toMatchObject({ origin, treeSize });
    }
  });
});

describe('a key of an unknown type in a policy', () => {
  const mlDsa = {
    vkey: `pq.example+0a0b0c0d+${base64(Buffer.concat([Buffer.of(6), Buffer.alloc(1312, 7)]))}`,
    line: () => `— pq.example ${base64(Buffer.concat([Buffer.of(10, 11, 12, 13), Buffer.alloc(2428)]))}\n`,
  };
  const policyOf = (threshold) =>
    `log ${log.vkey}\nlog ${mlDsa.vkey}\nwitness pq ${mlDsa.vkey} https://pq.example\nwitness w ${witness.vkey}\ngroup g ${threshold} pq w\nquorum g\n`;
  const check = (...cosigners) => verify(checkpointOf('sum.example', [log, ...cosigners]), { policy: policyOf('any') });

  test('is skipped while the quorum can be met without it', async () => {
    expect(await check(mlDsa, witness)).toMatchObject({ witnesses: ['witness.example'] });
    await expect(check()).rejects.toMatchObject({ step: 'quorum' });
  });

  test('never counts, and a quorum that rests on it is neither verified nor called false', async () => {
    await expect(check(mlDsa)).rejects.toMatchObject(failure('pending', /"pq.example".*cannot check/));
  });

  test('is refused by name when the policy cannot do without it', () => {
    expect(() => readPolicy(policyOf('all'))).toThrow(/quorum cannot be met without "pq.example"/);
    for (const policy of [mlDsa.vkey, `log ${mlDsa.vkey}\nquorum none`])
      expect(() => readPolicy(policy)).toThrow(/"pq.example" is not an Ed25519/);
  });
});

describe('white space that was added on the way', () => {
  const checkpoint = checkpointOf('go.sum database tree', [log, witness], 'an extension\n');
  const given = { policy: log.vkey, entry: { n: 4 } };
  const lineEdits = ['$& ', '$&\t', '  $&', '$&\r', '$&\r\r', '$&\n', '\n$&', '$&\u00a0', '\ufeff$&'];

  /** The text with each edit made to all of its lines, and to each line alone. */
  function* editsOf(text) {
    const lines = text.split('\n');
    for (const edit of lineEdits) {
      for (let only = -1; only < lines.length; only++)
        yield lines.map((line, i) => (only < 0 || i === only ? line.replace(/^.*$/, edit) : line)).join('\n');
    }
    yield* [text.replaceAll('\n', '\r'), text.trimEnd()];
  }

  test('does not stop a tlog-proof or a checkpoint from verifying', async () => {
    for (const text of editsOf(proofUnder(checkpoint)))
      expect(await verify(text, given), text).toMatchObject({ leafIndex: '4', origin: 'go.sum database tree' });
    for (const text of editsOf(checkpoint))
      expect(await verify(text, { policy: log.vkey }), text).toMatchObject({ kind: 'checkpoint', treeSize: '7' });
  });

  test('does not hide a change', async () => {
    const padded = proofUnder(checkpoint).replaceAll('\n', ' \n');
    await expect(verify(padded.replace('index 4', 'index 5'), given)).rejects.toMatchObject({ step: 'inclusion' });
    await expect(verify(padded.replace('an ext', 'an  ext'), given)).rejects.toMatchObject({ step: 'signature' });
  });

  test('is kept where the log signed it', async () => {
    expect(await verify(proofUnder(checkpointOf('spaced ')), given)).toMatchObject({ origin: 'spaced ' });
  });
});
