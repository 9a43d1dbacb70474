import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { canonicalEntry } from '../src/formats/json/entry.js';
import { Frontier } from '../src/formats/merkle/frontier.js';
import { hashLeaf } from '../src/formats/merkle/hash.js';
import { Tree } from '../src/log/tree/tree.js';
import { verify } from '../src/verify/index.js';
import { corpusBytes, corpusFiles, corpusJson, corpusPath, hasCorpus } from './support/corpus.js';
import { tempFolder, text } from './support/logs.js';
import { jsonLines, serve, treering } from './support/process.js';
import { hex } from './support/reference.js';

describe.skipIf(!hasCorpus)('public test data', () => {
  test("RFC 8785's reference inputs give its outputs", () => {
    const names = corpusFiles('jcs/input', '.json');
    expect(names).toHaveLength(6);
    for (const name of names) {
      // One of them is an array, so each is wrapped in an object.
      const [input, output] = ['input', 'output'].map((side) => `{"v":${corpusBytes('jcs', side, name)}}`);
      expect(text(canonicalEntry(input)), name).toBe(output);
    }
  });

  test("Certificate Transparency's reference tree has the same nodes and roots", async () => {
    const vectors = corpusJson('rfc6962-reference/vectors.json');
    const leaves = vectors.leafInputsHex.map((input) => hashLeaf(Buffer.from(input, 'hex')));
    const empty = await Tree.load({}, 0);
    const frontier = new Frontier();
    const levels = [[], [], [], []];
    for (let size = 0; size <= 8; size++) {
      expect(hex(frontier.root())).toBe(vectors.rootHashesHexBySize[size]);
      expect(hex(empty.extend(leaves.slice(0, size)).tree.root)).toBe(vectors.rootHashesHexBySize[size]);
      if (size < 8) frontier.append(leaves[size], (level, hash) => levels[level].push(hex(hash)));
    }
    expect(levels).toEqual(vectors.nodeHashesHexByLevel);
  });

  test("transparency-dev's probes get its verdicts, except where HCS-27 differs", async () => {
    const differences = corpusJson('merkle-probes/hcs27-differences.json');
    const names = corpusFiles('merkle-probes', '.json').filter((name) => /^(inclusion|consistency)/.test(name));
    expect(names.length).toBeGreaterThan(190);
    for (const name of names) {
      const probe = JSON.parse(
        text(corpusBytes('merkle-probes', name)).replace(/("(?:leafIdx|treeSize|size\d)": *)(\d+)/g, '$1"$2"'),
      );
      const path = probe.proof ?? [];
      const proof = name.startsWith('inclusion')
        ? {
            leafHash: hex(Buffer.from(probe.leafHash ?? '', 'base64')),
            leafIndex: probe.leafIdx,
            treeSize: probe.treeSize,
            path,
            rootHash: probe.root,
          }
        : {
            oldTreeSize: probe.size1,
            newTreeSize: probe.size2,
            oldRootHash: probe.root1,
            newRootHash: probe.root2,
            consistencyPath: path,
          };
      const accepted = await verify({ ...proof, treeVersion: 1 }, { root: probe.root ?? probe.root1 ?? '' }).then(
        () => true,
        (error) => (error.code ? false : error),
      );
      expect(accepted, name).toBe(
        differences.find(({ file }) => file === name)?.hcs27With32ByteCheckAccepts ?? !probe.wantErr,
      );
    }
  });

  test("ANS's golden entries hash as published, and its production proof verifies", async () => {
    for (const name of ['ans/ans-golden-v1', 'ans/ans-golden-v2']) {
      expect(hex(hashLeaf(canonicalEntry(corpusBytes(`${name}.jcs.json`))))).toBe(
        text(corpusBytes(`${name}.leafhash.hex`)).trim(),
      );
    }
    const call = [
      'verify',
      corpusPath('ans/ans-prod-inclusion-proof.json'),
      '--root',
      'n1+TPX/iX9EhJAnF09gqEDOMK5jAy+/u0Q0mNv9RQw0=',
    ];
    const good = await treering([...call, '--entry', corpusPath('ans/ans-prod-entry.jcs.json')]);
    expect(good).toMatchObject({ code: 0, stdout: expect.stringContaining('index 4 in the tree of size 10451') });
    expect(await treering([...call, '--entry', corpusPath('ans/ans-golden-v1.jcs.json')])).toMatchObject({ code: 1 });
  });

  test('real STAC items are logged, and each is proved after a restart', async () => {
    const folder = tempFolder();
    const [data, items, keys] = ['data', 'items.json', 'keys.json'].map((name) => join(folder, name));
    const texts = corpusFiles('stac', '.json')
      .map((name) => text(corpusBytes('stac', name)))
      .filter((json) => /"type":\s*"Feature"/.test(json));
    expect(texts.length).toBeGreaterThan(50);
    writeFileSync(items, `[${texts.join(',')}]`);
    let server = await serve(data);
    onTestFinished(() => server.stop());
    const added = await treering(['add', items, '--url', server.url, '--token', server.token]);
    expect(added.code, added.stderr).toBe(0);
    await server.stop();

    server = await serve(data);
    writeFileSync(keys, (await treering(['keys', 'export', '--data', data])).stdout);
    const proved = await treering(['prove', items, '--url', server.url, '--keys', keys]);
    for (const { stdout } of [added, proved]) {
      const result = await treering(['verify', '-', '--keys', keys, '--entry', items, '--json'], { input: stdout });
      expect(jsonLines(result.stdout).map(({ verified }) => verified)).toEqual(texts.map(() => true));
    }
  });
});
