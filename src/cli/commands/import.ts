import type { Command } from 'commander';
import { readFileFrom } from '../../client/tile-files.js';
import { Transport } from '../../client/transport.js';
import { count, TreeringError } from '../../errors.js';
import { readPolicy } from '../../formats/c2sp/policy.js';
import { readRoot } from '../../formats/hcs27/encoding.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { batchesOf } from '../../io/entry-batches.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import type { Io } from '../io.js';
import { dataOption, example, jsonOption } from '../options.js';
import { addPolicyFlags, type PolicyFlags, readPolicyText } from '../policy-flags.js';
import { withProgress } from '../progress.js';
import { addSignerFlags, readKeyFile, type SignerFlags } from '../storage-flags.js';

interface ImportFlags extends ConnectionFlags, PolicyFlags, SignerFlags {
  data: string;
  root?: string;
  key?: string;
  json?: boolean;
}

interface Source {
  batches: AsyncIterable<Uint8Array[]>;
  /** The root that the entries must give, if one is known. */
  root?: Uint8Array;
  size?: number;
}

export function defineImport(program: Command, io: Io): void {
  addPolicyFlags(
    addConnectionFlags(addSignerFlags(program.command('import')), {
      hasKeys: false,
      needsUrl: false,
      origin: "the new log's host name",
    }),
  )
    .summary('start a new log from files of entries, or from another log')
    .description('start a new log from files of entries or from a tiled log, keeping order and duplicates')
    .argument('[files...]', 'files as for "add", or the folder of a tiled log; without them, the tiled log at --url')
    .addOption(dataOption())
    .option('--root <hash>', 'for files: the root that their entries must give')
    .option('--key <file>', 'your own P-256 private key (PEM or JWK) for the new log')
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering import registry.jsonl --data ./data --origin log.example.com --root "$ROOT"'),
    )
    .action(importFrom.bind(null, io));
}

async function importFrom(io: Io, files: string[], flags: ImportFlags): Promise<void> {
  const { importLog } = await import('../../log/admin/import.js');
  const { data, origin, signer, noteSigner } = flags;
  if (io.env.TREERING_DATABASE)
    io.note('An import makes a log in SQLite; "treering migrate" then moves it to PostgreSQL.');
  // --origin names the new log, so the source is not held to it.
  const source = await openSource(io, files, { ...flags, origin: undefined });
  const key = await readKeyFile(io, flags.key);
  const head = await withProgress(io, 'entries imported', (progress) =>
    importLog({ data, origin, key, signer, noteSigner }, source.batches, source.root, (done) =>
      progress(done, source.size),
    ),
  );
  const named = decodeHead(head.rootSignature).origin;
  if (flags.json) return io.printJson({ ...head, origin: named, matchesSource: source.root !== undefined });
  const proof = source.root ? "That is the source's root." : "Compare it with the source's; --root would have done so.";
  await io.print(
    `Imported ${count(Number(head.treeSize), 'entry', 'entries')} into the log ${named}, with the root ${head.rootHash}. ${proof}`,
  );
  io.note('Give it a token with "treering tokens create", and start it with "treering serve".');
}

async function openSource(io: Io, files: string[], flags: ImportFlags): Promise<Source> {
  const { holdsTiledLog, readFileIn } = await import('../../mirror/copy.js');
  const { openTiledEntries } = await import('../../mirror/tiled-entries.js');
  const root = flags.root === undefined ? undefined : readRoot(flags.root);
  const isFolder = files.length === 1 && holdsTiledLog(files[0]);
  if (files.length > 0 && !isFolder) return { batches: batchesOf(files.map((file) => io.input(file))), root };
  const policy = await readPolicyText(io, flags);
  if (policy === undefined || (!isFolder && !flags.url)) {
    throw new TreeringError(
      'invalid_argument',
      "name files of entries, or a tiled log's folder or --url with its --vkey or --policy",
    );
  }
  const read = isFolder ? readFileIn(files[0]) : readFileFrom(new Transport(await clientOptions(io, flags)));
  const tiled = await openTiledEntries(read, readPolicy(policy));
  return { ...tiled, root: root ?? tiled.root };
}
