import type { Command } from 'commander';
import { naming } from '../../errors.js';
import type { RulesAnswer } from '../../formats/rules/lookup.js';
import { readRules } from '../../formats/rules/rules.js';
import { bytesOf } from '../../io/input.js';
import { addConnectionFlags, type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { withIndexProgress } from '../progress.js';
import { addStorageFlags, refuseFlagsOfOtherSource, type StorageFlags } from '../storage-flags.js';

export function defineRules(program: Command, io: Io): void {
  const rules = program.command('rules').description("set and show a log's indexes, owners and schema");
  addStorageFlags(rules.command('set <file>'))
    .description("replace a log's rules, and wait until its index is built; the log may be running")
    .addOption(jsonOption())
    .addHelpText('after', '\nThe file holds JSON such as {"indexes": [["/name"], ["/name", "/version"]]}.')
    .addHelpText('after', example('treering rules set rules.json --data ./data'))
    .action(set.bind(null, io));
  // TREERING_URL is often set for other commands, and must not replace a data folder's rules with another log's.
  addConnectionFlags(addStorageFlags(rules.command('show')), { needsUrl: false, hasUrlVariable: false })
    .description(
      'print the rules in force, from the data folder or from --url; with --json, their notice and its proof',
    )
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering rules show --data ./data', 'treering rules show --url https://log.example.com'),
    )
    .action(show.bind(null, io));
}

async function set(io: Io, file: string, flags: StorageFlags): Promise<void> {
  const input = io.input(file);
  const rules = await bytesOf(input).then((bytes) => naming(input.name, () => readRules(bytes)));
  const { setStoredRules } = await import('../../log/admin/rules.js');
  const { isChanged, leafIndex } = await withIndexProgress(io, (progress) => setStoredRules(flags, rules, progress));
  if (flags.json) return io.printJson({ changed: isChanged, leafIndex: String(leafIndex) });
  const done = isChanged
    ? `Set the rules, in entry ${leafIndex}.`
    : `The log has had these rules since entry ${leafIndex}.`;
  await io.print(rules.indexes.length > 0 ? `${done} The index is ready.` : done);
}

/** Without --json, what is printed can be edited and given to `rules set`. */
async function show(io: Io, flags: StorageFlags & ConnectionFlags, command: Command): Promise<void> {
  const isRemote = flags.url !== undefined;
  refuseFlagsOfOtherSource(command, isRemote);
  const answer = await (isRemote
    ? fetchRules(io, flags)
    : (await import('../../log/admin/rules.js')).readStoredRules(flags));
  if (flags.json) return io.printJson(answer ?? null);
  await io.printJson(answer?.notice.rules ?? {});
  if (answer) io.note(`These rules are in entry ${answer.notice.leafIndex}.`);
  else io.note(isRemote ? 'The log says that it has no rules.' : 'The log has no rules.');
}

async function fetchRules(io: Io, flags: ConnectionFlags): Promise<RulesAnswer | undefined> {
  const client = await connect(io, flags);
  const answer = await client.rules();
  // A URL that is no log's gives 404 too, and then fails when it is asked for a head.
  noteWhatWasTrusted(io, flags, answer?.noticeProof ?? (await client.head()));
  return answer;
}
