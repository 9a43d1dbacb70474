// Every parser of ours belongs here. A finding becomes a case in the quick tests.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import canonicalize from 'canonicalize';
import { test } from 'vitest';
import { Batch, Digests } from '../../src/batch/batch.js';
import { readDigestList } from '../../src/batch/digest-list.js';
import { TreeringError } from '../../src/errors.js';
import { readAddCheckpoint } from '../../src/formats/c2sp/messages.js';
import { readCheckpoint, readNote } from '../../src/formats/c2sp/note.js';
import { readPolicy } from '../../src/formats/c2sp/policy.js';
import { readBundle, readTilePath, writeBundle } from '../../src/formats/c2sp/tiles.js';
import { followEndorsements } from '../../src/formats/hcs27/endorsement.js';
import { decodeHead } from '../../src/formats/hcs27/head.js';
import { importKeys } from '../../src/formats/hcs27/keys.js';
import { readMessage, writeMessage } from '../../src/formats/hcs27/ledger.js';
import { JsonEditor } from '../../src/formats/json/editor.js';
import { canonicalEntry, canonicalizePlainly } from '../../src/formats/json/entry.js';
import { readJson } from '../../src/formats/json/parse.js';
import { canonicalRecord, RecordSplitter } from '../../src/formats/json/records.js';
import { decodeUtf8, toUtf8 } from '../../src/formats/json/text.js';
import { MAGIC, readOts, writeOts } from '../../src/formats/opentimestamps/codec.js';
import { claimsOf } from '../../src/formats/opentimestamps/tree.js';
import { readRules } from '../../src/formats/rules/rules.js';
import { foldSiblings } from '../../src/formats/stac/api-tree.js';
import { ContainerTree } from '../../src/formats/stac/static-tree.js';
import { generateKey, readPrivateKey } from '../../src/log/keys/signer.js';
import { readGuard } from '../../src/log/safety/guard-file.js';
import { asDocument } from '../../src/stac/document.js';
import { recompute } from '../../src/stac/recompute.js';
import { verify } from '../../src/verify/index.js';
import { ACCEPTED } from '../support/entry-cases.js';
import { tempFolder, text } from '../support/logs.js';
import { noteSigner } from '../support/notes.js';
import { ROOT } from '../support/process.js';
import { hex, numbered, treeOf } from '../support/reference.js';
import { fuzz } from './mutate.js';

const json = (path) => JSON.parse(readFileSync(ROOT + path, 'utf8'));
const ENTRIES = [
  ...ACCEPTED.map(([, input]) => input).filter(({ length }) => length < 500),
  ...json('vectors/entries.json').accepted.map(({ input }) => input),
];

function same(actual, expected) {
  if (!isDeepStrictEqual(actual, expected))
    throw new Error(`expected ${JSON.stringify(expected)}, got ${JSON.stringify(actual)}`);
}

function outcome(action) {
  try {
    return action();
  } catch (error) {
    return error.code ?? error.name;
  }
}

test('entries: both paths agree with each other, and with JSON.parse and the canonicalize package', () =>
  fuzz(
    ENTRIES,
    (input) => {
      const utf8 = toUtf8(input);
      const ours = outcome(() => text(canonicalEntry(input)));
      same(
        ours,
        outcome(() => text(canonicalizePlainly(utf8))),
      );
      if (ours.startsWith('{')) same(ours, canonicalize(JSON.parse(text(utf8))));
      if (ours === 'invalid_json')
        same(
          outcome(() => JSON.parse(text(utf8))),
          'SyntaxError',
        );
      canonicalEntry(input);
    },
    40_000,
  ));

test('records: the cuts in a stream do not matter, and an array reads as JSON.parse reads it', () => {
  const texts = ENTRIES.filter((entry) => typeof entry === 'string' && entry.startsWith('{'));
  const split = (input, size) => {
    const splitter = new RecordSplitter();
    const entries = [];
    for (let at = 0; at <= input.length; at += size) {
      for (const record of splitter.push(input.subarray(at, at + size), at + size > input.length))
        entries.push(text(canonicalRecord(record)));
    }
    return entries;
  };
  const seeds = [
    texts.join('\n'),
    `[${texts}]`,
    '[{"a":"]"} , {"b":["\\\\"]}]',
    Buffer.from('\ufeff[{"😀":1},\r\n{}]', 'utf16le'),
  ];
  return fuzz(
    seeds,
    (input, random) => {
      const [whole, cut] = [input.length + 1, 1 + random(9)].map((size) => outcome(() => split(input, size)));
      same(Array.isArray(cut) && cut, Array.isArray(whole) && whole);
      const source = text(toUtf8(input));
      if (Array.isArray(whole) && /^\s*\[/.test(source))
        same(
          whole,
          JSON.parse(source).map((value) => canonicalize(value)),
        );
      split(input, 7);
    },
    10_000,
  );
});

test('proofs: what verifies says what the original said', async () => {
  const { keys, proof, head } = json('vectors/signed-head.json');
  const growth = json('vectors/consistency.json').at(-3);
  for (const [seed, trust] of [
    [proof, { keys }],
    [head, { keys }],
    [growth, { root: growth.oldRootHash, size: growth.oldTreeSize }],
  ]) {
    // A path does not bind the new size.
    const { newTreeSize: _, ...original } = await verify(seed, trust);
    await fuzz(
      [JSON.stringify(seed)],
      async (input) => {
        const { newTreeSize: _, ...verdict } = await verify(input, trust);
        if (verdict.kind === original.kind) same(verdict, original);
      },
      4000,
    );
  }
});

test('lookups: what verifies says what the original said, and no change convicts an honest log', async () => {
  const { keys, lookups, paged, emptyTrie, evidence } = json('vectors/lookup.json');
  const long = { where: paged.where, answer: [paged.answer, paged.olderPage] };
  for (const { where, answer } of [lookups[0], lookups.at(-1), emptyTrie, long]) {
    const original = await verify(answer, { keys, where });
    await fuzz(
      [JSON.stringify(answer)],
      async (input) => {
        const verdict = await verify(input, { keys, where });
        // An answer that has lost its older page is still true of the newest entries.
        for (const item of verdict.items ?? [verdict])
          same(
            item,
            answer === long.answer
              ? { ...original, entries: original.entries.slice(0, item.entries.length) }
              : original,
          );
      },
      1500,
    );
  }
  for (const { proof } of evidence) {
    const original = await verify(proof, { keys });
    const check = async (input) => {
      const verdict = await verify(input, { keys });
      if (verdict.kind === original.kind) same(verdict, original);
    };
    await fuzz([JSON.stringify(proof)], check, 500);
  }
  const accusations = json('vectors/lookup-must-fail.json').filter(({ name }) => name.startsWith('Evidence'));
  await fuzz(
    accusations.map(({ proof }) => JSON.stringify(proof)),
    async (input) => {
      const verdict = await verify(input, { keys }).catch((error) => {
        if (!accusations.some(({ proof }) => JSON.stringify(proof) === text(input))) throw error;
      });
      same(JSON.stringify(verdict)?.includes('false-index') ?? false, false);
    },
    2000,
  );
});

test('rules', () => fuzz(['{"indexes": [["/name"], ["/a~1b/*", "/version"]]}'], (input) => readRules(input), 5000));

test('the header and payload of a head', () => {
  const { header, payload } = json('vectors/signed-head.json');
  return fuzz(
    [`${JSON.stringify(header)}|${JSON.stringify(payload)}`],
    (input) => {
      const parts = input
        .toString('latin1')
        .split('|')
        .map((part) => Buffer.from(part, 'latin1').toString('base64url'));
      new Date(decodeHead(`${parts.join('.')}.AA`).timestamp * 1000).toISOString();
    },
    10_000,
  );
});

test('key sets: no change to one brings in a key that was not endorsed', async () => {
  const { keys, info } = json('test/fixtures/format-1/expected.json');
  const first = await importKeys(keys.keys[0]);
  await fuzz(
    [JSON.stringify(keys)],
    async (input) => {
      const followed = await followEndorsements(first, readJson(input), info.raid);
      same([...followed.keys()], keys.keys.map(({ kid }) => kid).slice(0, followed.size));
      await importKeys(readJson(input));
    },
    3000,
  );
});

test('private keys and the guard file', async () => {
  const key = generateKey();
  await fuzz(
    [key.export({ type: 'pkcs8', format: 'pem' }), JSON.stringify(key.export({ format: 'jwk' }))],
    (input) => readPrivateKey(input, 'key'),
    2000,
  );
  const path = join(tempFolder(), 'guard');
  await fuzz(
    [readFileSync(`${ROOT}test/fixtures/format-1/data/keys/guard`)],
    (input) => {
      writeFileSync(path, input);
      same(readGuard(path).treeSize <= 300n, true);
    },
    1000,
  );
});

test('C2SP proofs, policies, witness requests, tile paths and bundles', async () => {
  const [log, cosigner] = [noteSigner('log.example'), noteSigner('w', 4)];
  const policy = `log ${log.vkey}\nwitness w ${cosigner.vkey} https://w.example\ngroup g 1 w\nquorum g\n`;
  const { path, rootHash } = treeOf(numbered(7)).inclusionProof(4, 7);
  const body = `log.example\n7\n${rootHash}\n`;
  const rest = `${path.join('\n')}\n\n${body}\n${log.line(body)}${cosigner.line(body)}`;
  await fuzz(
    [`c2sp.org/tlog-proof@v1\nextra aGk=\nindex 4\n${rest}`],
    async (input) => {
      const { leafIndex, treeSize, witnesses } = await verify(input, { policy, entry: { n: 4 } });
      same([leafIndex, treeSize, witnesses], ['4', '7', ['w']]);
    },
    2000,
  );
  await fuzz([policy, log.vkey], (input) => readPolicy(text(input)).hasQuorum(new Set()), 5000);
  await fuzz([`old 3\n${rest}`], (input) => readCheckpoint(readNote(readAddCheckpoint(text(input)).note).text), 5000);
  await fuzz(['\0\x02{}\0\0\0\x01a'], (input) => same(Buffer.from(writeBundle(readBundle(input))), input), 3000);
  await fuzz(
    ['tile/0/x001/234.p/5', 'tile/entries/000'],
    (input) => {
      const place = readTilePath(text(input));
      if (!place) throw new TreeringError('not_found', 'no tile');
      same([Number.isSafeInteger(place.index), place.width >= 1 && place.width <= 256], [true, true]);
    },
    5000,
  );
});

test('ledger messages, batch proofs, digest lists and timestamps', async () => {
  const root = { treeSize: 7n, root: new Uint8Array(32) };
  const sig = { alg: 'ES256', kid: 'k', b64u: 'AAAA' };
  const pointer = `{"p":"hcs-27","op":"register","metadata":"hcs://1/0.0.7","metadata_digest":{"alg":"sha-256","b64u":"${'A'.repeat(43)}"},"m":"x"}`;
  await fuzz(
    [writeMessage({ stream: { registry: 'r', logId: 'l' }, ...root, prev: root, sig }), pointer],
    (input) => readMessage(readJson(input)),
    5000,
  );

  const batch = Batch.ofRecords(numbered(5));
  const proof = [...batch.proofs()][4];
  await fuzz(
    [JSON.stringify(proof)],
    async (input) => same((await verify(input, { root: batch.rootHash, size: 5 })).leafHash, proof.leaf_hash),
    5000,
  );
  await fuzz(
    [
      `${proof.proof_hashes.join('\r\n')}  name\n\n`,
      proof.proof_hashes.map((hash) => `SHA256 (name) = ${hash}\n`).join(''),
      `name,sha256\n${proof.proof_hashes.map((hash) => `"x, y",${hash}\n`).join('')}`,
    ],
    async (input, random) => {
      const [digests, cut] = [new Digests(), random(input.length + 1)];
      await readDigestList([input.subarray(0, cut), input.subarray(cut)], digests);
      // A list that is accepted gives one digest of each line that has any, unless that line is a comment.
      const lines = Buffer.from(toUtf8(input))
        .toString()
        .toLowerCase()
        .split(/[\r\n\0]/);
      const listed = lines.filter((line) => /[0-9a-f]{64}/.test(line) && !/^\s*[#;]/.test(line));
      const read = hex(digests.bytes).match(/.{64}/g) ?? [];
      same(
        read.map((digest, i) => listed[i]?.includes(digest)),
        listed.map(() => true),
      );
    },
    5000,
  );

  const body = 'f002abcd08ff0083dfe30d2ef90c8e020161fff3670011111111111111110100f1010203f2000588960d73d7190102ac02';
  await fuzz(
    [Buffer.concat([MAGIC, Buffer.of(1, 8), Buffer.alloc(32), Buffer.from(body, 'hex')])],
    (input) => {
      const [ots, again] = [readOts(input), readOts(writeOts(readOts(input)))];
      same(
        ...[ots, again].map(({ timestamp, digest }) =>
          claimsOf(timestamp, digest).map(({ tag, message }) => tag + hex(message)),
        ),
      );
    },
    10_000,
  );
});

test('STAC proofs, hash methods and edits to a text', async () => {
  const method = { function: 'sha256', fields: ['id', 'properties.a'], ordering: 'ascending' };
  const leaves = ['a', 'b', 'c'].map((digit) => digit.repeat(64));
  const tree = new ContainerTree(leaves, method);
  const siblings = [{ hash: leaves[1], direction: 'right' }];
  for (const [root, proof] of [
    [tree.root, { target_hash: leaves[0], root: tree.root, path: tree.pathOf(leaves[0]) }],
    [
      foldSiblings(leaves[0], siblings),
      { leaf_hash: leaves[0], root_hash: foldSiblings(leaves[0], siblings), index: 0, total_leaves: 2, siblings },
    ],
  ]) {
    await fuzz(
      [JSON.stringify(proof)],
      async (input) => same((await verify(input, { root })).leafHash, leaves[0]),
      3000,
    );
  }
  const document = { type: 'Catalog', id: 'x', properties: { a: 1.5, b: [] }, links: [], 'merkle:hash_method': method };
  await fuzz(
    [JSON.stringify(document), JSON.stringify(document, null, 2)],
    (input) => {
      const editor = new JsonEditor(decodeUtf8(input));
      recompute(asDocument(editor.root), undefined, false);
      editor.remove(editor.root, 'id');
      editor.set(editor.root, 'properties', { new: [1] });
      const { id: _, ...rest } = JSON.parse(text(input));
      same(JSON.parse(String(editor)), { ...rest, properties: { new: [1] } });
    },
    10_000,
  );
});
