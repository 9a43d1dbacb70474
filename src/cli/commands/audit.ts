import type { Command } from 'commander';
import { count } from '../../errors.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { addPolicyFlags, type PolicyFlags } from '../policy-flags.js';
import { withProgress } from '../progress.js';
import { graceOption, readCheckpointPolicy, withWarnings } from '../watch-flags.js';

interface AuditFlags extends ConnectionFlags, PolicyFlags {
  state?: string;
  grace: number;
  index: boolean;
  schema?: boolean;
  json?: boolean;
}

export function defineAudit(program: Command, io: Io): void {
  addPolicyFlags(addConnectionFlags(program.command('audit'), { needsKeys: true }))
    .summary('download a whole log, and check it against what it signed')
    .description(
      'download every entry, check that it is canonical and signed by its owners, and rebuild the tree and the index against what was signed',
    )
    .option('--state <dir>', 'a folder for the progress and any evidence, so that the next run reads only new entries')
    .option('--no-index', "do not rebuild the log's index, which takes 114 bytes of memory for each key")
    .option('--schema', 'also check each entry against the schema that the log had for it')
    .addOption(graceOption())
    .addOption(jsonOption())
    .addHelpText('after', example('treering audit --url https://log.example.com --keys keys.json --state ./audit'))
    .action(audit.bind(null, io));
}

async function audit(io: Io, flags: AuditFlags): Promise<void> {
  const { auditLog } = await import('../../audit/audit.js');
  const { withStateFolder } = await import('../../io/state-folder.js');
  const options = {
    ...(await clientOptions(io, flags)),
    policy: await readCheckpointPolicy(io, flags),
    grace: flags.grace,
    skipsIndex: !flags.index,
    checksSchema: flags.schema,
  };
  const { head, from, heads, notices, signed, fitting, warnings } = await withProgress(
    io,
    'entries audited',
    (progress) =>
      flags.state === undefined
        ? auditLog(options, undefined, progress)
        : withStateFolder(flags.state, 'audit', (folder) => auditLog(options, folder, progress)),
  );
  if (flags.json)
    return io.printJson({
      verified: true,
      ...head,
      from: String(from),
      heads,
      ...(notices > 0 && { notices }),
      ...(signed > 0 && { signed }),
      ...(fitting > 0 && { fitting }),
      ...(warnings.length > 0 && { warnings }),
    });
  const checked = [
    count(heads, 'head'),
    ...(notices > 0 ? [count(notices, 'index notice')] : []),
    ...(signed > 0 ? [count(signed, "owner's signature", "owners' signatures")] : []),
    ...(fitting > 0 ? [`${count(fitting, 'entry', 'entries')} against the schema`] : []),
  ];
  const size = Number(head.treeSize);
  const resumed = from > 0 ? `, from entry ${from} on` : '';
  const work =
    from > 0 && from === size
      ? 'The log has not grown since the last audit'
      : `Checked ${new Intl.ListFormat('en-GB').format(checked)}${resumed}`;
  const result = `${count(size, 'entry gives', 'entries give')} the signed root ${head.rootHash}. ${work}`;
  await io.print(`Verified: ${withWarnings(result, warnings)}.`);
}
