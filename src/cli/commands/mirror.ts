import type { Command } from 'commander';
import { Transport } from '../../client/transport.js';
import { count } from '../../errors.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { addPolicyFlags, type PolicyFlags, readPolicyText } from '../policy-flags.js';
import { withProgress } from '../progress.js';
import { graceOption } from '../watch-flags.js';

interface MirrorFlags extends ConnectionFlags, PolicyFlags {
  entries: boolean;
  grace: number;
  json?: boolean;
}

export function defineMirror(program: Command, io: Io): void {
  addPolicyFlags(addConnectionFlags(program.command('mirror'), { hasKeys: false }))
    .summary('keep a verified copy of a log, as static files')
    .description('make or update a verified copy of a C2SP tiled log, as static files')
    .argument('<dir>', 'the folder of the copy')
    .option('--no-entries', 'copy only the checkpoint and the hash tiles')
    .addOption(graceOption())
    .addOption(jsonOption())
    .addHelpText('after', example('treering mirror ./copy --url https://log.example.com --policy log.policy'))
    .action(mirror.bind(null, io));
}

async function mirror(io: Io, dir: string, flags: MirrorFlags): Promise<void> {
  const { mirrorLog } = await import('../../mirror/mirror-log.js');
  const transport = new Transport(await clientOptions(io, flags));
  const policy = await readPolicyText(io, flags);
  const onPinned = (keys: string): void =>
    io.note(`Pinned ${keys} on first contact; compare it with the key that the operator publishes.`);
  const { entries, grace } = flags;
  const { checkpoint, from, sourceSize } = await withProgress(io, 'entries copied', (progress) =>
    mirrorLog(dir, { transport, policy, origin: flags.origin, entries, grace, progress, onPinned }),
  );
  if (sourceSize !== undefined) io.note(`The source shows only size ${sourceSize}, which is a prefix of the copy.`);
  const { origin, treeSize, root } = checkpoint;
  if (flags.json)
    return io.printJson({ origin, treeSize: String(treeSize), rootHash: toBase64(root), from: String(from) });
  await io.print(
    `The copy of ${origin} has ${count(Number(treeSize), 'entry', 'entries')} (${Number(treeSize) - from} new) and the root ${toBase64(root)}.`,
  );
}
