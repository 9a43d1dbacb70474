import type { Command } from 'commander';
import { readMatch } from '../../audit/match.js';
import type { Finding, Notice } from '../../audit/monitor.js';
import { isAlarm, watch } from '../../audit/watch.js';
import { Transport } from '../../client/transport.js';
import { messageOf, naming } from '../../errors.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions } from '../connection-flags.js';
import { EXIT } from '../exit.js';
import type { Io } from '../io.js';
import { example, jsonOption, numberFrom, repeatable } from '../options.js';

interface MonitorFlags extends ConnectionFlags {
  state: string;
  once?: boolean;
  maxAge: number;
  grace: number;
  match?: string[];
  from?: number;
  webhook?: string;
  json?: boolean;
}

export function defineMonitor(program: Command, io: Io): void {
  addConnectionFlags(program.command('monitor'))
    .description('follow a log, and catch it if it forks, shrinks, stalls or withholds a proof')
    .requiredOption('--state <dir>', 'where the trusted keys and head are kept')
    .option('--once', 'look once and exit: 0 if all is well, 1 on an alarm, 3 if it cannot tell')
    .option('--max-age <seconds>', 'after which a head is stale; 0 for never', numberFrom(0, 1e10), 600)
    .option('--grace <seconds>', 'for which a smaller tree or no answer is not yet an alarm', numberFrom(0, 1e10), 300)
    .option(
      '--match <pointer=value>',
      'print entries with this value, such as /name=left-pad; may be repeated',
      repeatable,
    )
    .option(
      '--from <index>',
      'search from here (default: where the last run ended, or 0)',
      numberFrom(0, Number.MAX_SAFE_INTEGER),
    )
    .option('--webhook <url>', 'POST each alarm here, as JSON')
    .addOption(jsonOption())
    .addHelpText('after', example('treering monitor --url https://log.example.com --state ./watch --keys keys.json'))
    .action(monitor.bind(null, io));
}

async function monitor(io: Io, flags: MonitorFlags): Promise<void> {
  const { Monitor } = await import('../../audit/monitor.js');
  const { withStateFolder } = await import('../../io/state-folder.js');
  const { maxAge, grace, from, once = false, webhook: url } = flags;
  const signal = io.stopSignal();
  const matchers = (flags.match ?? []).map(readMatch);
  const webhook =
    url === undefined
      ? undefined
      : naming('--webhook', () => new Transport({ url, isEndpoint: true, timeoutMs: 10_000, retries: 3 }));

  function notify(notice: Notice | Finding): Promise<void> {
    if (flags.json) return io.printJson(notice);
    if (notice.event === 'match') return io.print(`match: entry ${notice.leafIndex}: ${JSON.stringify(notice.entry)}`);
    return io.print(
      `${'fingerprints' in notice || !isAlarm(notice.event) ? '' : 'ALARM '}${notice.event}: ${notice.detail}`,
    );
  }
  async function alarm(finding: Finding): Promise<boolean> {
    try {
      await webhook?.request('', { body: JSON.stringify({ url: flags.url, ...finding }) });
      return true;
    } catch (error) {
      io.note(`The webhook failed: ${messageOf(error)}`);
      return false;
    }
  }

  const options = { ...(await clientOptions(io, flags)), signal, maxAge, grace, matchers, from, notify };
  const status = await withStateFolder(flags.state, 'monitor', (folder) =>
    watch(new Monitor(folder, options), { once, signal, grace, report: notify, alarm }),
  );
  if (status === 'fork' || (once && status !== 'ok'))
    io.exitCode = status && isAlarm(status) ? EXIT.failed : EXIT.cannotTell;
}
