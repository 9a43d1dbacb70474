import { type Command, Option } from 'commander';
import { Transport } from '../../client/transport.js';
import { naming, TreeringError } from '../../errors.js';
import { readRoot } from '../../formats/hcs27/encoding.js';
import { readBlockHeader } from '../../formats/opentimestamps/bitcoin.js';
import { type OtsFile, readOts } from '../../formats/opentimestamps/codec.js';
import { apply } from '../../formats/opentimestamps/tree.js';
import { parseInput, textOf } from '../../io/input.js';
import { bitcoinNode, esplora, type HeaderSource } from '../../timestamps/blocks.js';
import { type CalendarOptions, PUBLIC_ALLOW_LIST, PUBLIC_CALENDARS } from '../../timestamps/calendars.js';
import {
  defaultSubjectOf,
  describeProof,
  proofFileOf,
  stampedFileOf,
  stampedIn,
  stampFiles,
  upgradeFile,
} from '../../timestamps/files.js';
import { Upgrader, upgradeAndVerify } from '../../timestamps/upgrade.js';
import { describeVerdict } from '../../verify/describe.js';
import { type Stamped, verifyTimestamp } from '../../verify/opentimestamps.js';
import { addConnectionFlags, type ConnectionFlags, connect } from '../connection-flags.js';
import { EXIT } from '../exit.js';
import type { Io } from '../io.js';
import { example, jsonOption, numberFrom, repeatable } from '../options.js';

interface Flags {
  timeout: number;
  json?: boolean;
}

interface StampFlags extends Flags, ConnectionFlags {
  head?: string;
  calendar?: string[];
  min?: number;
}

interface UpgradeFlags extends Flags {
  allow?: string[];
  again?: boolean;
}

interface VerifyFlags extends UpgradeFlags {
  upgrade: boolean;
  file?: string;
  root?: string;
  header?: string;
  esplora?: string;
  bitcoinRpc?: string;
  rpcCookie?: string;
}

const timeoutOption = (): Option =>
  new Option('--timeout <seconds>', 'how long to wait for each request')
    .argParser(numberFrom(0.001, 3600, false))
    .default(30);

const allowOption = (): Option =>
  new Option(
    '--allow <url>',
    'a calendar to ask, in place of the public ones; "*" is one label; may be repeated',
  ).argParser(repeatable);

export function defineOts(program: Command, io: Io): void {
  const ots = program
    .command('ots')
    .summary('timestamp files in Bitcoin, with OpenTimestamps')
    .description('timestamp files, batches and heads in Bitcoin, with OpenTimestamps');
  addConnectionFlags(ots.command('stamp'), { needsUrl: false })
    .description('write FILE.ots beside each file; it is pending for some hours')
    .argument('[files...]', "files, or a batch's folder for its root")
    .option('--head <file>', 'save the latest signed head of the log at --url here, and stamp that')
    .option('--calendar <url>', 'a calendar to use in place of the four public ones; may be repeated', repeatable)
    .option('--min <count>', 'how many calendars must answer (default: half of them)', numberFrom(1, 100))
    .addOption(jsonOption())
    .addHelpText('after', example('treering ots stamp ./release'))
    .action(stamp.bind(null, io));
  ots
    .command('upgrade')
    .description('complete pending proofs in place; exits with 3 if any is still pending, or with 1 if any is lost')
    .argument('<proofs...>', ".ots files, or a batch's folder")
    .addOption(allowOption())
    .option('--again', 'also ask the calendars that have answered, if their answer does not verify')
    .addOption(timeoutOption())
    .addOption(jsonOption())
    .addHelpText('after', example('treering ots upgrade ./release/root.bin.ots'))
    .action(upgrade.bind(null, io));
  ots
    .command('info')
    .description('show what a proof claims, without checking it')
    .argument('<proof>', "an .ots file, or a batch's folder")
    .addOption(jsonOption())
    .addHelpText('after', example('treering ots info ./release/root.bin.ots'))
    .action(info.bind(null, io));
  ots
    .command('verify')
    .description('check a proof against a Bitcoin block, from a source that you trust')
    .argument('<proof>', "an .ots file, or a batch's folder")
    .option('--file <file>', 'what was stamped (default: the name of the proof without .ots)')
    .addOption(new Option('--root <hash>', "in place of --file: a batch's root").conflicts('file'))
    .addOption(
      new Option('--header <hex>', "the block's 80-byte header, to verify offline").conflicts([
        'esplora',
        'bitcoinRpc',
      ]),
    )
    .addOption(new Option('--esplora <url>', 'an Esplora API that you trust for the block').conflicts('bitcoinRpc'))
    .option('--bitcoin-rpc <url>', 'the RPC address of your Bitcoin node')
    .option('--rpc-cookie <file>', "that node's cookie file, or a file with user:password")
    .addOption(allowOption())
    .option('--no-upgrade', 'do not ask the calendars for the rest of a pending proof')
    .addOption(timeoutOption())
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering ots verify report.pdf.ots --bitcoin-rpc http://127.0.0.1:8332 --rpc-cookie ~/.bitcoin/.cookie'),
    )
    .action(verify.bind(null, io));
}

/** The file to hash for an argument. For a batch's folder, the user is told which root that is. */
function fileToHash(io: Io, path: string): string {
  const { file, batchRoot } = stampedFileOf(path);
  if (batchRoot) io.note(`The batch in ${path} has the root ${batchRoot}.`);
  return file;
}

function calendarOptions(io: Io, { timeout }: Flags): CalendarOptions {
  return { timeoutMs: Math.round(timeout * 1000), warn: (calendar, reason) => io.note(`${calendar}: ${reason}`) };
}

function upgraderFor(io: Io, flags: UpgradeFlags): Upgrader {
  const { allow: allowList = PUBLIC_ALLOW_LIST, again = false } = flags;
  return new Upgrader({ ...calendarOptions(io, flags), allowList, again });
}

function readProof(io: Io, path: string): Promise<OtsFile> {
  return parseInput(io.input(proofFileOf(path)), readOts);
}

async function stamp(io: Io, paths: string[], flags: StampFlags): Promise<void> {
  const calendars = [...new Set(flags.calendar ?? PUBLIC_CALENDARS)];
  for (const url of calendars) naming('--calendar', () => new Transport({ url }));
  const needed = flags.min ?? Math.ceil(calendars.length / 2);
  if (needed > calendars.length)
    throw new TreeringError('invalid_argument', `--min is ${needed}, but there are only ${calendars.length} calendars`);
  const files = paths.map((path) => fileToHash(io, path));
  if ((flags.head === undefined ? files.length === 0 : !flags.url) || [...files, flags.head].includes('-')) {
    throw new TreeringError(
      'invalid_argument',
      "name files or a batch's folder, or give --head FILE with the log's --url",
    );
  }
  const fetchHead = async (): Promise<string> => `${JSON.stringify(await (await connect(io, flags)).head())}\n`;
  const headFile = flags.head === undefined ? undefined : { path: flags.head, content: fetchHead };
  for await (const proof of stampFiles(files, headFile, { ...calendarOptions(io, flags), calendars, needed })) {
    await (flags.json
      ? io.printJson({ proof, status: 'pending' })
      : io.print(`Wrote ${proof}. It is pending: run "treering ots upgrade" in some hours.`));
  }
}

async function upgrade(io: Io, paths: string[], flags: UpgradeFlags): Promise<void> {
  const upgrader = upgraderFor(io, flags);
  const exitCodes = new Set<number>();
  for (const path of paths.map(proofFileOf)) {
    try {
      if (path === '-') throw new TreeringError('invalid_argument', 'a proof is upgraded in place, so name its file');
      const report = await upgradeFile(path, upgrader);
      exitCodes.add({ complete: EXIT.done, pending: EXIT.cannotTell, lost: EXIT.failed }[report.status]);
      await (flags.json ? io.printJson({ proof: path, ...report }) : io.print(`${path}: ${report.detail}`));
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      io.note(`treering: ${error.message}`);
      exitCodes.add(EXIT.wrongCall);
    }
  }
  io.exitCode = [EXIT.wrongCall, EXIT.failed, EXIT.cannotTell].find((code) => exitCodes.has(code)) ?? EXIT.done;
}

async function info(io: Io, path: string, { json }: Flags): Promise<void> {
  const claims = describeProof(await readProof(io, path));
  if (json) return io.printJson(claims);
  await io.print(`A timestamp of the ${claims.hash} digest ${claims.digest}. It claims, unchecked:`);
  for (const { type, tag, uri, height, merkleRoot, submittedAt } of claims.attestations) {
    const where = uri ?? (height === undefined ? `tag ${tag}` : `block ${height}`);
    const since = submittedAt ? `, since ${new Date(submittedAt * 1000).toISOString().replace('.000', '')}` : '';
    await io.print(`  ${type}: ${where}${since}${merkleRoot ? `, with the merkle root ${merkleRoot}` : ''}`);
  }
}

async function verify(io: Io, path: string, flags: VerifyFlags): Promise<void> {
  const proof = await readProof(io, path);
  const stamped = await readStamped(io, path, flags, proof.hash);
  const headerAt = await headerSource(io, flags);
  // Without one of these flags, the user has asked for no use of the network.
  const mayUpgrade = flags.upgrade && (flags.esplora ?? flags.bitcoinRpc ?? flags.allow) !== undefined;
  const verdict = await (mayUpgrade
    ? upgradeAndVerify(proof, stamped, headerAt, upgraderFor(io, flags))
    : verifyTimestamp(proof, stamped, headerAt));
  if ('upgraded' in verdict)
    io.note('The calendars gave the rest of this pending proof. "treering ots upgrade" stores it in the file.');
  await (flags.json ? io.printJson({ verified: true, ...verdict }) : io.print(describeVerdict(verdict, flags)));
}

/** Hashes what the proof at `path` must be of: --root, --file, or else the file that the proof is named after. */
async function readStamped(io: Io, path: string, flags: VerifyFlags, algorithm: OtsFile['hash']): Promise<Stamped> {
  if (flags.root !== undefined) {
    const root = readRoot(flags.root);
    return { digest: apply(algorithm, root), root };
  }
  const subject = flags.file ?? defaultSubjectOf(path);
  if (subject === undefined) throw new TreeringError('invalid_argument', 'name what was stamped with --file');
  return stampedIn(io.input(fileToHash(io, subject)), algorithm);
}

async function headerSource(io: Io, flags: VerifyFlags): Promise<HeaderSource> {
  const { timeoutMs } = calendarOptions(io, flags);
  if (flags.esplora !== undefined) return esplora(flags.esplora, timeoutMs);
  if (flags.bitcoinRpc !== undefined) {
    return bitcoinNode(
      flags.bitcoinRpc,
      flags.rpcCookie === undefined ? undefined : await textOf(io.input(flags.rpcCookie)),
      timeoutMs,
    );
  }
  const header = flags.header === undefined ? undefined : readBlockHeader(flags.header);
  return async (height) => {
    if (header) return header;
    throw new TreeringError(
      'invalid_argument',
      `the proof names block ${height}, but cannot vouch for it: give --header, --bitcoin-rpc or --esplora`,
    );
  };
}
