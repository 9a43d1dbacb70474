import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { openTiledLog, readFileFrom } from '../../client/tile-client.js';
import { Transport } from '../../client/transport.js';
import { TreeringError } from '../../errors.js';
import { readPolicy } from '../../formats/c2sp/policy.js';
import { readRoot, toBase64 } from '../../formats/hcs27/encoding.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { batchesOf } from '../../io/entry-batches.js';
import { writeDurably } from '../../io/files.js';
import { count, type Io } from '../io.js';
import { readKeyFile, withState } from '../local.js';
import { type ConnectionFlags, clientOptions, dataOption, example, jsonOption, withConnection } from '../options.js';
import { type PolicyFlags, policyText, servedNoteKeys, withPolicy } from '../policy.js';
import { withProgress } from '../progress.js';

type TiledFlags = ConnectionFlags & PolicyFlags & { json?: boolean };

export function defineMirror(program: Command, io: Io): void {
  withPolicy(withConnection(program.command('mirror'), { hasKeys: false }))
    .description('make or update a verified copy of a C2SP tiled log, as static files')
    .argument('<dir>', 'the folder of the copy')
    .option('--no-entries', 'copy only the checkpoint and the hash tiles')
    .addOption(jsonOption())
    .addHelpText('after', example('treering mirror ./copy --url https://log.example.com --policy log.policy'))
    .action(mirror.bind(null, io));
}

async function mirror(io: Io, dir: string, flags: TiledFlags & { entries: boolean }): Promise<void> {
  const { updateMirror } = await import('../../mirror/mirror.js');
  const read = readFileFrom(new Transport(await clientOptions(io, flags)));
  const { checkpoint, from } = await withState(dir, 'mirror', async ({ path: folder }) => {
    const pinFile = join(folder, 'log.vkey');
    const known =
      (await policyText(io, flags)) ?? (existsSync(pinFile) ? await policyText(io, { policy: pinFile }) : undefined);
    if (known === undefined && existsSync(join(folder, 'checkpoint'))) {
      throw new TreeringError('invalid_argument', 'this copy was made with --vkey or --policy; give that again');
    }
    const text = known ?? (await servedNoteKeys(io, flags));
    const policy = readPolicy(text, flags.origin);
    if (known === undefined) {
      writeDurably(pinFile, `${text}\n`, 0o644);
      io.note(`Pinned ${text} on first contact; compare it with the key that the operator publishes.`);
    }
    return withProgress(io, 'entries copied', (progress) =>
      updateMirror({ read, policy, folder, entries: flags.entries, progress }),
    );
  });
  const { origin, treeSize, root } = checkpoint;
  if (flags.json)
    return io.printJson({ origin, treeSize: String(treeSize), rootHash: toBase64(root), from: String(from) });
  await io.print(
    `The copy of ${origin} has ${count(Number(treeSize), 'entry', 'entries')} (${Number(treeSize) - from} new) and the root ${toBase64(root)}.`,
  );
}

export function defineImport(program: Command, io: Io): void {
  withPolicy(
    withConnection(program.command('import'), { hasKeys: false, needsUrl: false, origin: "the new log's host name" }),
  )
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

async function importFrom(
  io: Io,
  files: string[],
  flags: TiledFlags & { data: string; root?: string; key?: string },
): Promise<void> {
  const { importLog } = await import('../../log/admin/import.js');
  const { data, origin } = flags;
  if (io.env.TREERING_DATABASE)
    io.note('An import makes a log in SQLite; "treering migrate" then moves it to PostgreSQL.');
  const source = await openSource(io, files, { ...flags, origin: undefined });
  const key = await readKeyFile(io, flags.key);
  const head = await withProgress(io, 'entries imported', (progress) => {
    async function* counted(): AsyncGenerator<Uint8Array[]> {
      let done = 0;
      for await (const batch of source.batches) {
        yield batch;
        done += batch.length;
        progress(done, source.size);
      }
    }
    return importLog({ data, origin, key }, counted(), source.root);
  });
  const named = decodeHead(head.rootSignature).origin;
  if (flags.json) return io.printJson({ ...head, origin: named, matchesSource: source.root !== undefined });
  const proof = source.root ? "That is the source's root." : "Compare it with the source's; --root would have done so.";
  await io.print(
    `Imported ${count(Number(head.treeSize), 'entry', 'entries')} into the log ${named}, with the root ${head.rootHash}. ${proof}`,
  );
  io.note('Give it a token with "treering tokens create", and start it with "treering serve".');
}

async function openSource(
  io: Io,
  files: string[],
  flags: TiledFlags & { root?: string },
): Promise<{ batches: AsyncIterable<Uint8Array[]>; root?: Uint8Array; size?: number }> {
  const expected = flags.root === undefined ? undefined : readRoot(flags.root);
  const isFolder = files.length === 1 && existsSync(join(files[0], 'checkpoint'));
  if (files.length > 0 && !isFolder) return { batches: batchesOf(files.map((file) => io.input(file))), root: expected };
  const text = await policyText(io, flags);
  if (text === undefined || (!isFolder && !flags.url)) {
    throw new TreeringError(
      'invalid_argument',
      "name files of entries, or a tiled log's folder or --url with its --vkey or --policy",
    );
  }
  const { readFileIn } = await import('../../mirror/mirror.js');
  const { canonicalEntriesOf } = await import('../../mirror/tiled-entries.js');
  const read = isFolder ? readFileIn(files[0]) : readFileFrom(new Transport(await clientOptions(io, flags)));
  const { checkpoint, tree } = await openTiledLog(read, readPolicy(text));
  return { batches: canonicalEntriesOf(tree), root: expected ?? checkpoint.root, size: tree.size };
}
