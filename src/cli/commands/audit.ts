import type { Command } from 'commander';
import { count } from '../../errors.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withProgress } from '../progress.js';

export function defineAudit(program: Command, io: Io): void {
  addConnectionFlags(program.command('audit'), { needsKeys: true })
    .description('download every entry, check that it is canonical, and rebuild the tree against the signed heads')
    .option('--state <dir>', 'keep the progress here, and resume from it')
    .addOption(jsonOption())
    .addHelpText('after', example('treering audit --url https://log.example.com --keys keys.json --state ./audit'))
    .action(async (flags: ConnectionFlags & { state?: string; json?: boolean }) => {
      const { auditLog } = await import('../../audit/audit.js');
      const { withStateFolder } = await import('../../io/state-folder.js');
      const options = await clientOptions(io, flags);
      const { head, from, heads } = await withProgress(io, 'entries audited', (progress) =>
        flags.state === undefined
          ? auditLog(options, undefined, progress)
          : withStateFolder(flags.state, 'audit', (folder) => auditLog(options, folder, progress)),
      );
      if (flags.json) return io.printJson({ verified: true, ...head, from: String(from), heads });
      const resumed = from > 0 ? `, from entry ${from} on` : '';
      await io.print(
        `Verified: ${count(Number(head.treeSize), 'entry', 'entries')} give the signed root ${head.rootHash}. Checked ${count(heads, 'head')}${resumed}.`,
      );
    });
}
