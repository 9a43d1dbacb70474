import type { Command } from 'commander';
import { type Finding, isAlarm, isFinal } from '../../audit/finding.js';
import { type Matcher, readMatch, readMatchOfAll, readPrefixMatch } from '../../audit/match.js';
import type { MonitorEvent } from '../../audit/monitor.js';
import { naming, quote, TreeringError } from '../../errors.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import { EXIT } from '../exit.js';
import type { Io } from '../io.js';
import { example, jsonOption, numberFrom, repeatable } from '../options.js';
import { addPolicyFlags, type PolicyFlags } from '../policy-flags.js';
import { graceOption, readCheckpointPolicy, withWarnings } from '../watch-flags.js';

interface MonitorFlags extends ConnectionFlags, PolicyFlags {
  state: string;
  once?: boolean;
  quiet?: boolean;
  maxAge: number;
  grace: number;
  match?: string[];
  matchPrefix?: string[];
  matchAll?: string[];
  from?: number;
  scan?: boolean;
  webhook?: string;
  webhookMatches?: boolean;
  json?: boolean;
}

export function defineMonitor(program: Command, io: Io): void {
  addPolicyFlags(addConnectionFlags(program.command('monitor')))
    .summary('watch a log for misbehaviour, and for entries under a name')
    .description(
      'follow a log, print the entries that match, and raise an alarm if the log forks, shrinks, stalls or withholds a proof',
    )
    .requiredOption(
      '--state <dir>',
      'the folder in which the monitor remembers the keys and the last head; created if missing',
    )
    .option('--once', 'look once and exit: 0 if all is well, 1 on an alarm, 3 if it cannot tell')
    .option('--quiet', 'leave out the "ok" lines, so that cron sends mail only when there is news')
    .option(
      '--max-age <seconds>',
      'raise an alarm if the latest head is older than this; 0 turns that off',
      numberFrom(0, 1e10),
      600,
    )
    .addOption(graceOption())
    .option(
      '--match <field=value>',
      'print entries with this value, such as /name=left-pad or /tags/*=beta',
      repeatable,
    )
    .option(
      '--match-prefix <field=prefix>',
      'print entries with a value that begins so, such as /name=@acme/',
      repeatable,
    )
    .option(
      '--match-all <json>',
      'print entries that fit every field of an object such as {"/name":"@acme/*","/os":"linux"}',
      repeatable,
    )
    .option(
      '--from <index>',
      'search for matches from this entry on (default: where the last run ended, or 0)',
      numberFrom(0, Number.MAX_SAFE_INTEGER),
    )
    .option('--scan', "read every entry, even where the log's index could answer")
    .option('--webhook <url>', 'POST each alarm, revocation and change of the rules here, as JSON')
    .option('--webhook-matches', 'POST each match to the webhook too')
    .addOption(jsonOption())
    .addHelpText('after', '\nEach --match flag may be repeated. An entry is printed if it meets any one of them.')
    .addHelpText(
      'after',
      example(
        'treering monitor --url https://log.example.com --state ./watch --keys keys.json',
        'treering monitor --url https://log.example.com --state ./watch --match /name=left-pad --once --quiet',
      ),
    )
    .action(monitor.bind(null, io));
}

async function monitor(io: Io, flags: MonitorFlags): Promise<void> {
  const { watch } = await import('../../audit/watch.js');
  const { withStateFolder } = await import('../../io/state-folder.js');
  const { maxAge, grace, from, scan, once = false, webhook, webhookMatches } = flags;
  const signal = io.stopSignal();
  const matchers = matchersOf(flags);
  if (webhookMatches && (webhook === undefined || matchers.length === 0))
    throw new TreeringError(
      'invalid_argument',
      '--webhook-matches needs --webhook, and --match, --match-prefix or --match-all',
    );
  const options = { ...(await clientOptions(io, flags)), policy: await readCheckpointPolicy(io, flags) };
  const report = async (news: MonitorEvent | Finding): Promise<void> => {
    if (flags.quiet && news.event === 'ok' && !news.warnings?.length) return;
    await (flags.json ? io.printJson(news) : io.print(describe(news)));
  };
  const warn = (warning: string): void => io.note(`Warning: ${warning}.`);
  // Tokens, owners and --match-all take a final * for any rest, so users expect that here, and would never get a match.
  for (const rule of [...(flags.match ?? []), ...(flags.matchPrefix ?? [])].filter((text) => text.endsWith('*')))
    warn(`the * in ${quote(rule)} matches only a star; for any rest, give --match-prefix ${quote(rule.slice(0, -1))}`);
  const status = await withStateFolder(flags.state, 'monitor', (folder) =>
    watch(folder, {
      ...options,
      signal,
      maxAge,
      grace,
      matchers,
      from,
      scan,
      once,
      webhook,
      webhookMatches,
      report,
      warn,
    }),
  );
  if (isFinal(status) || (once && status !== 'ok'))
    io.exitCode = status && isAlarm(status) ? EXIT.failed : EXIT.cannotTell;
}

function matchersOf({ match = [], matchPrefix = [], matchAll = [] }: MonitorFlags): Matcher[] {
  return [
    ...naming('--match', () => match.map(readMatch)),
    ...naming('--match-prefix', () => matchPrefix.map(readPrefixMatch)),
    ...naming('--match-all', () => matchAll.map(readMatchOfAll)),
  ];
}

function describe(news: MonitorEvent | Finding): string {
  if (news.event === 'match') return `match: entry ${news.leafIndex}: ${JSON.stringify(news.entry)}`;
  if ('fingerprints' in news || news.event === 'rules') return `${news.event}: ${news.detail}`;
  return `${isAlarm(news.event) ? 'ALARM ' : ''}${news.event}: ${withWarnings(news.detail, news.warnings)}`;
}
