// The release and the working tree talk to each other, each one as the client and as the server.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { tempFolder } from '../support/logs.js';
import { jsonLines } from '../support/process.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { buildRelease, current } from '../support/release.js';
import { smallCatalog } from '../support/stac.js';

const release = await buildRelease();
const ENTRIES = numbered(300);
const ROOT_HASH = base64(treeOf(ENTRIES).root(300));
const infoOf = async (url) => (await fetch(`${url}/v1/info`)).json();

describe.each([
  { name: "the release's client and our server", local: release, remote: current },
  { name: "our client and the release's server", local: current, remote: release },
])('$name', ({ local, remote }) => {
  test.each(['the default log', 'a named log'])('the library appends to %s and follows its new key', async (which) => {
    const data = tempFolder();
    let { url, token } = await remote.serve(data);
    if (which === 'a named log') {
      token = (await remote.output(['logs', 'create', 'other', '--data', data])).trim();
      url += '/logs/other';
      await vi.waitFor(async () => expect((await fetch(`${url}/v1/head`)).status).toBe(200), 30_000);
    }
    const { Client, TileClient } = await local.load('./client');
    const { verify } = await local.load('./verify');
    const client = new Client({ url, token });

    const { proof } = await client.append(ENTRIES[0]);
    await remote.output(['keys', 'rotate', '--data', data, ...(which === 'a named log' ? ['--log', 'other'] : [])]);
    const receipts = await client.appendBatch(ENTRIES);
    expect(receipts.map(({ duplicate }) => duplicate)).toEqual(ENTRIES.map((_, i) => i === 0));
    expect(await client.waitForHead(1, 5)).toMatchObject({ treeSize: '300', rootHash: ROOT_HASH });
    expect(await client.head(1)).toMatchObject({ rootSignature: proof.rootSignature });
    expect(JSON.parse(Buffer.from(await client.entry(299)).toString())).toEqual(ENTRIES[299]);
    expect(await client.entries(290)).toHaveLength(10);
    expect(await client.inclusionProof(receipts[7].proof.leafHash)).toMatchObject({ leafIndex: '7' });
    expect(await client.consistencyProof(1)).toMatchObject({ newRootHash: ROOT_HASH });

    const keys = await client.keys();
    expect(keys.keys).toHaveLength(2);
    expect(await verify(proof, { keys, entry: ENTRIES[0] })).toMatchObject({ kind: 'inclusion' });
    const [policy] = (await infoOf(url)).noteKeys;
    const tlogProof = await new TileClient({ url, policy }).tlogProof(280);
    await verify(tlogProof, { policy, entry: ENTRIES[280] });

    await expect(client.entry(300)).rejects.toMatchObject({ code: 'not_found' });
    await expect(new Client({ url, token: 'wrong' }).append({})).rejects.toMatchObject({ code: 'unauthorized' });
  });

  test('the commands add, prove, watch, copy and seal, and the other version verifies their proofs', async () => {
    const [cwd, data] = [tempFolder(), tempFolder()];
    const { url, token } = await remote.serve(data);
    const options = { cwd, env: { TREERING_URL: url, TREERING_TOKEN: token } };
    const here = (line) => local.output(line.split(' '), options);
    const there = (line) => remote.output(line.split(' '), options);
    const save = (name, text) => writeFileSync(join(cwd, name), text);
    save('entries.jsonl', ENTRIES.map((entry) => JSON.stringify(entry)).join('\n'));
    save('entry.json', JSON.stringify(ENTRIES[5]));
    save('keys.json', await remote.output(['keys', 'export', '--data', data]));
    save('log.policy', `log ${(await infoOf(url)).noteKeys[0]}\nquorum none\n`);

    const proofs = await here('add entries.jsonl --keys keys.json');
    expect(jsonLines(proofs).at(-1)).toMatchObject({ leafIndex: '299', rootHash: ROOT_HASH });
    await here('batch build entries.jsonl --out batch');
    await here('batch seal batch --keys keys.json');
    for (const [proof, trust] of [
      [proofs, '--keys keys.json --entry entries.jsonl'],
      [await here('prove entry.json'), '--keys keys.json --entry entry.json'],
      [await here('prove --from 7 --size 300'), `--root ${base64(treeOf(ENTRIES).root(7))} --size 7`],
      [await here('prove 5 --format tlog-proof --policy log.policy'), '--policy log.policy --entry entry.json'],
      [await here('batch prove batch entry.json'), '--keys keys.json --entry entry.json --seal batch/seal.json'],
    ]) {
      save('proof', proof);
      expect(await there(`verify proof ${trust}`)).toMatch(/^Verified/);
    }

    expect(await here('monitor --once --state watch --keys keys.json --match /n=299')).toContain('{"n":299}');
    expect(JSON.parse(await here('audit --keys keys.json --json'))).toMatchObject({ treeSize: '301' });
    await here('mirror copy --policy log.policy');
    await there('import copy --policy log.policy --data imported --origin copy.example.com');
  });

  test('a STAC catalog is loaded into the API and its items verify', async () => {
    const [cwd, data] = [tempFolder(), tempFolder()];
    const log = await local.serve(data);
    writeFileSync(join(cwd, 'keys.json'), await local.output(['keys', 'export', '--data', data]));
    const api = await remote.listen(['stac', 'serve', '--data', tempFolder(), '--url', log.url, '--token', log.token]);
    await local.output(['stac', 'load', smallCatalog().folder, '--url', api.url, '--token', api.token]);
    const item = new URL('/collections/a/items/item-1', api.url).href;
    // The API seals its root a moment after the last write.
    await vi.waitFor(() => local.output(['stac', 'verify', item, '--keys', 'keys.json'], { cwd }), 30_000);
  });

  test("a log gets its checkpoint cosigned by the other version's witness", async () => {
    const data = tempFolder();
    const unwitnessed = await local.serve(data, ['--origin', 'log.example.com']);
    const [vkey] = (await infoOf(unwitnessed.url)).noteKeys;
    await unwitnessed.stop();
    const witness = await remote.listen(['witness', '--data', tempFolder(), '--name', 'w.example', '--vkey', vkey]);
    const policy = `log ${vkey}\nwitness w ${witness.verifierKey} ${witness.url}\nquorum w\n`;
    const policyFile = join(tempFolder(), 'log.policy');
    writeFileSync(policyFile, policy);

    const { url } = await local.serve(data, ['--policy', policyFile]);
    const { Client } = await local.load('./client');
    const { verify } = await remote.load('./verify');
    await new Client({ url, token: unwitnessed.token }).appendBatch(ENTRIES);
    await vi.waitFor(async () => {
      const checkpoint = await (await fetch(`${url}/checkpoint`)).text();
      expect(await verify(checkpoint, { policy })).toMatchObject({ treeSize: '300', witnesses: ['w.example'] });
    }, 30_000);
  });
});

test('for the same log, each read gets the status, media type and content that the release gave', async () => {
  const data = tempFolder();
  const { url, token, stop } = await release.serve(data);
  const { Client } = await release.load('./client');
  const [{ proof }] = await new Client({ url, token }).appendBatch(ENTRIES);
  await stop();
  const paths = `/v1/info /.well-known/jwks.json /v1/head /v1/heads /v1/heads/300 /v1/heads/299 /v1/entries/7
    /v1/entries/300 /v1/entries/07 /v1/entries?start=10&limit=5 /v1/proofs/inclusion/7 /v1/proofs/inclusion/7/100
    /v1/proofs/inclusion/${proof.leafHash} /v1/proofs/consistency/7 /v1/proofs/consistency/7/100
    /v1/proofs/consistency/100/7 /checkpoint /tile/0/000 /tile/0/001.p/44 /tile/1/000.p/1 /tile/entries/000 /tile/0/001
    /healthz /readyz /nothing`.split(/\s+/);

  async function answersOf(version) {
    // A read-only server signs no fresh head, so the two versions have the same one to show.
    const server = await version.serve(data, ['--read-only']);
    const answers = {};
    for (const path of paths) {
      const response = await fetch(server.url + path);
      const [type, caching, link] = ['content-type', 'cache-control', 'link'].map((name) => response.headers.get(name));
      const bytes = Buffer.from(await response.arrayBuffer());
      const body = /[/+]json\b/.test(type) ? JSON.parse(bytes.toString()) : bytes.toString('latin1');
      // The words of a problem may change, and its code may not.
      answers[path] = { status: response.status, type, caching, link, body: response.ok ? body : body.code };
    }
    await server.stop();
    return answers;
  }
  const theirs = await answersOf(release);
  expect(theirs['/v1/head'].body.rootHash).toBe(ROOT_HASH);
  expect(await answersOf(current)).toMatchObject(theirs);
});
