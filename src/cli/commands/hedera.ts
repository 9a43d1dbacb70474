import { type Command, Option } from 'commander';
import { Client } from '../../client/client.js';
import { sleep } from '../../client/transport.js';
import { TreeringError } from '../../errors.js';
import { type LedgerRoot, readStream, type Stream, streamName, topicMemo } from '../../formats/hcs27/ledger.js';
import type { Ledger } from '../../hedera/ledger.js';
import type { Step } from '../../hedera/publisher.js';
import { textOf } from '../../io/input.js';
import { EXIT, exitCodeOf } from '../exit.js';
import { type AnchorageFlags, anchorageOf, withAnchorage } from '../hedera-flags.js';
import { count, type Io } from '../io.js';
import { withState } from '../local.js';
import {
  type ConnectionFlags,
  clientOptions,
  connect,
  example,
  jsonOption,
  numberFrom,
  withConnection,
} from '../options.js';
import { setting } from '../settings.js';

interface AccountFlags {
  network?: string;
  account?: string;
  keyFile?: string;
  keyType?: 'ecdsa' | 'ed25519';
  json?: boolean;
}

interface PublishFlags extends AccountFlags, AnchorageFlags, ConnectionFlags {
  state: string;
  interval: number;
  settle: number;
  once?: boolean;
  dryRun?: boolean;
}

function withAccount(command: Command): Command {
  return command
    .addOption(
      setting('--network <name>', 'mainnet, testnet, previewnet, or nodes as HOST:PORT=0.0.3,…', 'TREERING_HEDERA'),
    )
    .addOption(setting('--account <id>', 'the account that pays', 'TREERING_HEDERA'))
    .option('--key-file <file>', "the account's private key (default: the variable TREERING_HEDERA_KEY)")
    .addOption(new Option('--key-type <type>', 'for a bare key of 32 bytes').choices(['ecdsa', 'ed25519']))
    .addOption(jsonOption());
}

export function defineHedera(program: Command, io: Io): void {
  const hedera = program.command('hedera').description("publish a log's checkpoints on Hedera, and audit them");
  withAccount(hedera.command('create-topic'))
    .description('create an HCS-27 topic that only this account can write to, and print its id')
    .option('--ttl <seconds>', "how long readers may cache, for the topic's memo", numberFrom(1, 1e9), 86_400)
    .addHelpText(
      'after',
      example('treering hedera create-topic --network testnet --account 0.0.1234 --key-file account.key'),
    )
    .action(async (flags: AccountFlags & { ttl: number }) => {
      const topic = await withLedger(io, flags, (ledger) => ledger.createTopic(topicMemo(flags.ttl)));
      await (flags.json ? io.printJson({ topic }) : io.print(topic));
    });
  withAccount(withAnchorage(withConnection(hedera.command('publish')), { hasPayer: false }))
    .description('follow a log, and put a checkpoint on the topic whenever it has grown')
    .option('--state <dir>', 'where the message in flight is kept', './hedera')
    .option('--interval <seconds>', 'between checkpoints', numberFrom(1, 2_000_000), 300)
    .option(
      '--settle <seconds>',
      'without a state, the time given to a message sent before it was lost',
      numberFrom(0, 3600),
      10,
    )
    .option('--once', 'publish at most one checkpoint, and exit')
    .option('--dry-run', 'print the next message and send nothing; needs no account')
    .addHelpText(
      'after',
      example(
        'treering hedera publish --url $LOG --network testnet --account 0.0.1234 --topic 0.0.5678 --mirror $MIRROR',
      ),
    )
    .action(publish.bind(null, io));
  withAnchorage(withConnection(hedera.command('audit'), { needsKeys: true }))
    .description("apply HCS-27's rules to a topic, and check each accepted checkpoint against the log")
    .option('--max-age <seconds>', 'fail if the last checkpoint is older', numberFrom(0, 1e10))
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering hedera audit --topic 0.0.5678 --payer 0.0.1234 --mirror $MIRROR --url $LOG --keys keys.json'),
    )
    .action(audit.bind(null, io));
}

async function withLedger<T>(
  io: Io,
  { network, account, keyFile, keyType }: AccountFlags,
  work: (ledger: Ledger) => Promise<T>,
): Promise<T> {
  const { Ledger } = await import('../../hedera/ledger.js');
  const { readEntityId } = await import('../../hedera/mirror-node.js');
  const key = keyFile === undefined ? io.env.TREERING_HEDERA_KEY : await textOf(io.input(keyFile));
  if (!network) throw new TreeringError('invalid_argument', 'name the network with --network; there is no default');
  if (!account || !key)
    throw new TreeringError('invalid_argument', 'give --account, and its key with --key-file or TREERING_HEDERA_KEY');
  const ledger = await Ledger.connect({ network, id: readEntityId(account, 'an account'), key, keyType });
  return work(ledger).finally(() => ledger.close());
}

async function publish(io: Io, flags: PublishFlags): Promise<void> {
  const { defaultStream } = await import('../../hedera/audit.js');
  const signal = io.stopSignal();
  const client = new Client({ ...(await clientOptions(io, flags)), signal });
  const streamOfLog = async (): Promise<Stream> =>
    flags.stream === undefined ? defaultStream(await client.head()) : readStream(flags.stream);
  if (flags.dryRun) return dryRun(io, client, await streamOfLog(), flags);

  const { Publisher } = await import('../../hedera/publisher.js');
  const { keepPublishing } = await import('../../hedera/schedule.js');
  const anchorage = await anchorageOf({ ...flags, payer: flags.account }, signal);
  const { once = false, interval: intervalSeconds, settle } = flags;
  async function report(step: Step): Promise<void> {
    if (flags.json) await io.printJson(step);
    else if (step.event === 'waiting') io.note(`Waiting: ${step.detail}.`);
    else if (step.event === 'published')
      await io.print(`Published size ${step.treeSize} as message ${step.sequenceNumber} of ${anchorage.topic}.`);
    else await io.print(`Nothing to publish: the log is still at size ${step.treeSize ?? 0}.`);
  }
  /** Started beside its log, a publisher may be up first. */
  async function streamOnceUp(): Promise<Stream | undefined> {
    for (let isFirst = true; !signal.aborted; isFirst = false) {
      try {
        return await streamOfLog();
      } catch (error) {
        if (signal.aborted) return;
        if (once || !(error instanceof TreeringError) || exitCodeOf(error.code) !== EXIT.cannotTell) throw error;
        if (isFirst) await report({ event: 'waiting', detail: error.message });
        await sleep(2000, signal);
      }
    }
  }
  const last = await withLedger(io, flags, (ledger) =>
    withState(flags.state, 'publisher', async (folder) => {
      const stream = await streamOnceUp();
      if (!stream) return;
      const publisher = new Publisher({ ...anchorage, client, ledger, folder, stream, settle });
      return keepPublishing(publisher, { once, intervalSeconds, signal, report });
    }),
  );
  if (once && (!last || last.event === 'waiting')) io.exitCode = EXIT.cannotTell;
}

async function dryRun(io: Io, client: Client, stream: Stream, flags: PublishFlags): Promise<void> {
  const { nextMessage } = await import('../../hedera/publisher.js');
  const { judgeTopic } = await import('../../hedera/topic.js');
  let tip: LedgerRoot | undefined;
  if (flags.mirror && flags.topic && flags.account) {
    for await (const judged of judgeTopic(await anchorageOf({ ...flags, payer: flags.account }))) {
      if (judged.stream === streamName(stream)) tip = judged.checkpoint ?? tip;
    }
  } else {
    io.note(
      "This is the stream's first message. With --topic, --mirror and --account it follows what is on the topic.",
    );
  }
  const next = await nextMessage(client, stream, tip);
  if (next) await io.print(next.message);
  else io.note('The log has not grown, so there is nothing to publish.');
}

async function audit(
  io: Io,
  flags: AnchorageFlags & ConnectionFlags & { maxAge?: number; json?: boolean },
): Promise<void> {
  const { auditLedger } = await import('../../hedera/audit.js');
  const { dateOf } = await import('../../hedera/mirror-node.js');
  const report = await auditLedger(await connect(io, flags), await anchorageOf(flags), flags);
  const { accepted, rejected, alarms } = report;
  if (alarms.length > 0) io.exitCode = EXIT.failed;
  if (flags.json) return io.printJson(report);
  for (const { sequenceNumber, reason } of rejected) await io.print(`Rejected message ${sequenceNumber}: ${reason}`);
  for (const { kind, sequenceNumber, reason } of alarms)
    await io.print(`ALARM ${kind}${sequenceNumber ? `, message ${sequenceNumber}` : ''}: ${reason}`);
  for (const name of report.otherStreams)
    await io.print(`Not audited: this payer's stream ${name}; --stream picks it.`);
  const last = accepted.at(-1);
  if (!last) return io.print('The topic has no checkpoint from this payer, so nothing was verified.');
  const summary = `${count(accepted.length, 'checkpoint')} of ${report.stream}, up to size ${last.treeSize} at ${dateOf(last.consensusTimestamp).toISOString()}`;
  await io.print(
    alarms.length > 0 ? `The log FAILED the audit of ${summary}.` : `Verified: the log agrees with ${summary}.`,
  );
}
