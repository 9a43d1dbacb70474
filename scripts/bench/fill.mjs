// node fill.mjs FOLDER SIZE
// Grows a log to at least SIZE entries of the form {"n":INDEX}, and goes on where an earlier call ended. It commits
// straight to the store, because the sequencer's search for duplicates and its second hashing would double the time.
import { hashLeaf } from '../../dist/formats/merkle/hash.js';
import { openLog } from '../../dist/index.js';
import { SYSTEM_CLOCK } from '../../dist/io/clock.js';
import { Keyring } from '../../dist/log/keys/keyring.js';
import { signerIn } from '../../dist/log/keys/wrapped-keys.js';
import { LeafIndex } from '../../dist/log/leaf-index/leaf-index.js';
import { RunFolder } from '../../dist/log/leaf-index/run-folder.js';
import { DataFolder } from '../../dist/log/open/data-folder.js';
import { takeWriterSlot } from '../../dist/log/open/writer-slot.js';
import { RecordCache } from '../../dist/log/records/records.js';
import { readSnapshot } from '../../dist/log/tree/snapshot.js';
import { tileSourceOf } from '../../dist/log/tree/tree.js';
import { SILENT } from '../../dist/logger.js';
import { SqliteStore } from '../../dist/store/sqlite/store.js';
import { pack } from '../../dist/store/store.js';

const BATCH = 16_384;
const REPORT_MS = 30_000;

const [folder, size] = [new DataFolder(process.argv[2]), Number(process.argv[3])];
await (await openLog({ data: folder.path })).close();
const slot = takeWriterSlot(folder);
const store = new SqliteStore(folder.database, 'write');
const keyring = new Keyring(new RecordCache(store), (kid, records) => signerIn(folder.keys, kid, records));
let { tree } = await readSnapshot(tileSourceOf(store), keyring);
const storage = new RunFolder(folder.path, slot.number);
const index = await LeafIndex.open(tree, { store, storage, clock: SYSTEM_CLOCK, logger: SILENT });
const report = setInterval(() => console.error(`${folder.path} has ${index.size} of ${size} entries`), REPORT_MS);

// Each batch is hashed while the one before it is being written.
let writing;
while (tree.size < size) {
  const previousSize = tree.size;
  const length = Math.min(BATCH, size - previousSize);
  const entries = Array.from({ length }, (_, i) => Buffer.from(`{"n":${previousSize + i}}`));
  const hashes = entries.map(hashLeaf);
  const next = tree.extend(hashes);
  tree = next.tree;
  const { wire } = await keyring.sign(tree.size, tree.root, Math.floor(Date.now() / 1000));
  const head = { treeSize: tree.size, signature: wire.rootSignature };
  await writing;
  writing = store
    .commit({ previousSize, entries: pack(entries), tiles: next.tiles, head })
    .then(() => index.follow(next.tree, hashes));
  // The loop gives the index few turns, so it may not get far ahead of the runs that are being saved and merged.
  if (previousSize % 2 ** 20 < BATCH) await index.idle();
}
await writing;
await index.idle();
clearInterval(report);
await index.close();
await store.close();
slot.release();
