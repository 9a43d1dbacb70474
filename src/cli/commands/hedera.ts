import { type Command, Option } from 'commander';
import { Client } from '../../client/client.js';
import { count, TreeringError } from '../../errors.js';
import { topicMemo } from '../../formats/hcs27/ledger.js';
import type { Ledger } from '../../hedera/ledger.js';
import type { Step } from '../../hedera/publisher.js';
import { parseInput } from '../../io/input.js';
import { addConnectionFlags, type ConnectionFlags, clientOptions, connect } from '../connection-flags.js';
import { EXIT } from '../exit.js';
import { addTopicFlags, checkpointTopicOf, mirrorNodeOf, type TopicFlags } from '../hedera-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption, numberFrom } from '../options.js';
import { setting } from '../settings.js';
import { graceOption } from '../watch-flags.js';

interface AccountFlags {
  network?: string;
  account?: string;
  keyFile?: string;
  keyType?: 'ecdsa' | 'ed25519';
  json?: boolean;
}

interface PublishFlags extends AccountFlags, TopicFlags, ConnectionFlags {
  state: string;
  interval: number;
  settle: number;
  once?: boolean;
  dryRun?: boolean;
}

function addAccountFlags(command: Command): Command {
  return command
    .addOption(
      setting('--network <name>', 'mainnet, testnet, previewnet, or nodes as HOST:PORT=0.0.3,…', 'TREERING_HEDERA'),
    )
    .addOption(setting('--account <id>', 'the account that pays', 'TREERING_HEDERA'))
    .option('--key-file <file>', "the account's private key (default: the variable TREERING_HEDERA_KEY)")
    .addOption(
      new Option('--key-type <type>', 'the kind of key, if the key is a bare 32 bytes').choices(['ecdsa', 'ed25519']),
    )
    .addOption(jsonOption());
}

export function defineHedera(program: Command, io: Io): void {
  const hedera = program.command('hedera').description("publish a log's checkpoints on Hedera, and audit them");
  addAccountFlags(hedera.command('create-topic'))
    .description('create an HCS-27 topic that only this account can write to, and print its id')
    .option('--ttl <seconds>', "how long readers may cache, for the topic's memo", numberFrom(1, 1e9), 86_400)
    .option('--mirror <url>', "a mirror node's REST API, which is asked for the topic if no receipt comes")
    .addHelpText(
      'after',
      example('treering hedera create-topic --network testnet --account 0.0.1234 --key-file account.key'),
    )
    .action(createTopic.bind(null, io));
  addAccountFlags(addTopicFlags(addConnectionFlags(hedera.command('publish')), { hasPayer: false }))
    .description('follow a log, and put a checkpoint on the topic whenever it has grown')
    .option('--state <dir>', 'the folder in which the publisher remembers the message that it is sending', './hedera')
    .option('--interval <seconds>', 'how long to wait between checkpoints', numberFrom(1, 2_000_000), 300)
    .option(
      '--settle <seconds>',
      'when the state folder is empty: how long to wait for a message that an earlier run may have sent',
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
  addTopicFlags(addConnectionFlags(hedera.command('audit'), { needsKeys: true }))
    .description("apply HCS-27's rules to a topic, and check each accepted checkpoint against the log")
    .option('--max-age <seconds>', 'exit with 1 if the last checkpoint is older than this', numberFrom(0, 1e10))
    .addOption(graceOption('how long to keep asking for a missing proof, before that is an alarm'))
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
  const { keyFileText } = await import('../../hedera/account-key.js');
  const { readEntityId } = await import('../../hedera/mirror-node.js');
  const key = keyFile === undefined ? io.env.TREERING_HEDERA_KEY : await parseInput(io.input(keyFile), keyFileText);
  if (!network) throw new TreeringError('invalid_argument', 'name the network with --network; there is no default');
  if (!account || !key)
    throw new TreeringError('invalid_argument', 'give --account, and its key with --key-file or TREERING_HEDERA_KEY');
  const ledger = await Ledger.connect({ network, id: readEntityId(account, 'an account'), key, keyType });
  return work(ledger).finally(() => ledger.close());
}

async function createTopic(io: Io, flags: AccountFlags & { ttl: number; mirror?: string }): Promise<void> {
  const { createTopic } = await import('../../hedera/create-topic.js');
  // The mirror node is asked again in each round, so one request needs no retries of its own.
  const mirror = flags.mirror === undefined ? undefined : await mirrorNodeOf(flags.mirror, { timeout: 10, retries: 0 });
  const onWait = (detail: string): void => io.note(`Waiting for up to 150 s: ${detail}.`);
  const topic = await withLedger(io, flags, (ledger) =>
    createTopic(ledger, { memo: topicMemo(flags.ttl), mirror, signal: io.stopSignal(), onWait }),
  );
  await (flags.json ? io.printJson({ topic }) : io.print(topic));
}

async function publish(io: Io, flags: PublishFlags): Promise<void> {
  const { publishCheckpoints } = await import('../../hedera/publish.js');
  const signal = io.stopSignal();
  const client = new Client({ ...(await clientOptions(io, flags)), signal });
  if (flags.dryRun) return dryRun(io, client, flags);

  const topic = await checkpointTopicOf({ ...flags, payer: flags.account }, signal);
  const { once = false, interval: intervalSeconds, state, stream, settle } = flags;
  async function report(step: Step): Promise<void> {
    if (flags.json) await io.printJson(step);
    else if (step.event === 'waiting') io.note(`Waiting: ${step.detail}.`);
    else if (step.event === 'published')
      await io.print(`Published size ${step.treeSize} as message ${step.sequenceNumber} of ${topic.topic}.`);
    else await io.print(`Nothing to publish: the log is still at size ${step.treeSize ?? 0}.`);
  }
  const last = await withLedger(io, flags, (ledger) =>
    publishCheckpoints({ ...topic, client, ledger, state, stream, settle }, { once, intervalSeconds, signal, report }),
  );
  if (once && (!last || last.event === 'waiting')) io.exitCode = EXIT.cannotTell;
}

async function dryRun(io: Io, client: Client, flags: PublishFlags): Promise<void> {
  const { previewMessage } = await import('../../hedera/publish.js');
  const hasTopic = flags.mirror && flags.topic && flags.account;
  const topic = hasTopic ? await checkpointTopicOf({ ...flags, payer: flags.account }) : undefined;
  const message = await previewMessage(client, flags.stream, topic);
  if (!topic)
    io.note(
      "This is the stream's first message. With --topic, --mirror and --account it follows what is on the topic.",
    );
  if (message) await io.print(message);
  else io.note('The log has not grown, so there is nothing to publish.');
}

async function audit(
  io: Io,
  flags: TopicFlags & ConnectionFlags & { maxAge?: number; grace: number; json?: boolean },
): Promise<void> {
  const { auditLedger } = await import('../../hedera/audit.js');
  const { dateOf } = await import('../../hedera/timestamp.js');
  const report = await auditLedger(await connect(io, flags), await checkpointTopicOf(flags), {
    ...flags,
    onWait: (reason) => io.note(`Asking for up to ${flags.grace} s for a proof that the log has not given: ${reason}`),
  });
  const { accepted, rejected, unlisted, alarms, doubt } = report;
  if (alarms.length > 0) io.exitCode = EXIT.failed;
  else if (doubt) io.exitCode = EXIT.cannotTell;
  if (flags.json) return io.printJson(report);
  for (const { sequenceNumber, reason } of rejected) await io.print(`Rejected message ${sequenceNumber}: ${reason}`);
  if (unlisted) await io.print(`Rejected ${count(unlisted, 'more message')} from other accounts.`);
  for (const { kind, sequenceNumber, reason } of alarms)
    await io.print(`ALARM ${kind}${sequenceNumber ? `, message ${sequenceNumber}` : ''}: ${reason}`);
  for (const name of report.otherStreams)
    await io.print(`Not audited: this payer's stream ${name}; --stream picks it.`);
  const unchecked = accepted.filter(({ signed, sigChecked }) => signed && !sigChecked).length;
  if (unchecked > 0 && alarms.length === 0)
    await io.print(
      `Not checked: the sig of ${count(unchecked, 'checkpoint')}, for which the log shows no head with that signature.`,
    );
  if (doubt) return io.print(`Nothing was verified: ${doubt}.`);
  const last = accepted.at(-1);
  if (!last) return io.print('The topic has no checkpoint from this payer, so nothing was verified.');
  const summary = `${count(accepted.length, 'checkpoint')} of ${report.stream}, up to size ${last.treeSize} at ${dateOf(last.consensusTimestamp).toISOString()}`;
  await io.print(
    alarms.length > 0 ? `The log FAILED the audit of ${summary}.` : `Verified: the log agrees with ${summary}.`,
  );
}
