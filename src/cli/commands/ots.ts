import { createHash } from 'node:crypto';
import { existsSync, realpathSync, statSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { readStampedRoot, rootFileOf } from '../../batch/folder.js';
import { Transport } from '../../client/transport.js';
import { messageOf, naming, TreeringError } from '../../errors.js';
import { readRoot } from '../../formats/hcs27/encoding.js';
import { readBlockHeader } from '../../formats/opentimestamps/bitcoin.js';
import { type OtsFile, readOts, TAGS, writeOts } from '../../formats/opentimestamps/codec.js';
import { apply, claimsOf } from '../../formats/opentimestamps/tree.js';
import { writeDurably } from '../../io/files.js';
import { parseInput, textOf } from '../../io/input.js';
import { bitcoinNode, esplora, type HeaderSource } from '../../timestamps/blocks.js';
import {
  type CalendarOptions,
  PUBLIC_ALLOW_LIST,
  PUBLIC_CALENDARS,
  stamp,
  upgrade,
} from '../../timestamps/calendars.js';
import { describeVerdict } from '../../verify/describe.js';
import { type Stamped, verifyTimestamp } from '../../verify/opentimestamps.js';
import { EXIT } from '../exit.js';
import type { Io } from '../io.js';
import { type ConnectionFlags, connect, example, jsonOption, numberFrom, withConnection } from '../options.js';
import { repeatable } from '../policy.js';

interface Flags {
  timeout: number;
  json?: boolean;
}

interface VerifyFlags extends Flags {
  file?: string;
  root?: string;
  header?: string;
  esplora?: string;
  bitcoinRpc?: string;
  rpcCookie?: string;
}

const timeoutOption = (): Option =>
  new Option('--timeout <seconds>', 'for each request').argParser(numberFrom(0.001, 3600, false)).default(30);

export function defineOts(program: Command, io: Io): void {
  const ots = program.command('ots').description('timestamp files, batches and heads in Bitcoin, with OpenTimestamps');
  withConnection(ots.command('stamp'), { needsUrl: false })
    .description('write FILE.ots beside each file; it is pending for some hours')
    .argument('[files...]', "files, or a batch's folder for its root")
    .option('--head <file>', 'save the latest signed head of the log at --url here, and stamp that')
    .option('--calendar <url>', 'in place of the four public calendars; may be repeated', repeatable)
    .option('--min <count>', 'calendars that must answer (default: half of them)', numberFrom(1, 100))
    .addOption(jsonOption())
    .addHelpText('after', example('treering ots stamp ./release'))
    .action(stampAll.bind(null, io));
  ots
    .command('upgrade')
    .description('complete pending proofs in place; exits with 3 if any is still pending')
    .argument('<proofs...>', ".ots files, or a batch's folder")
    .option(
      '--allow <url>',
      'a calendar to ask, in place of the public ones; "*" is one label; may be repeated',
      repeatable,
    )
    .option('--again', 'also ask the calendars that have answered, if their answer does not verify')
    .addOption(timeoutOption())
    .addOption(jsonOption())
    .addHelpText('after', example('treering ots upgrade ./release/root.bin.ots'))
    .action(upgradeAll.bind(null, io));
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
    .addOption(new Option('--esplora <url>', 'an Esplora API').conflicts('bitcoinRpc'))
    .option('--bitcoin-rpc <url>', 'your Bitcoin node')
    .option('--rpc-cookie <file>', 'its cookie, or a file with user:password')
    .addOption(timeoutOption())
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering ots verify report.pdf.ots --bitcoin-rpc http://127.0.0.1:8332 --rpc-cookie ~/.bitcoin/.cookie'),
    )
    .action(verify.bind(null, io));
}

const isFolder = (path: string): boolean => statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
const proofIn = (path: string): string => (isFolder(path) ? `${rootFileOf(path)}.ots` : path);

/** A folder stands for its batch's root. */
function fileIn(io: Io, path: string): string {
  if (!isFolder(path)) return path;
  io.note(`The batch in ${path} has the root ${readStampedRoot(path)}.`);
  return rootFileOf(path);
}

function calendarOptions(io: Io, { timeout }: Flags): CalendarOptions {
  return { timeoutMs: Math.round(timeout * 1000), warn: (calendar, reason) => io.note(`${calendar}: ${reason}`) };
}

async function readProof(io: Io, path: string): Promise<OtsFile> {
  return parseInput(io.input(path), readOts);
}

async function digestOf(io: Io, file: string, algorithm: string): Promise<Stamped> {
  const hash = createHash(algorithm);
  let start = Buffer.alloc(0);
  for await (const chunk of io.input(file).chunks) {
    hash.update(chunk);
    if (start.length <= 32) start = Buffer.concat([start, chunk.subarray(0, 33)]);
  }
  return { digest: hash.digest(), root: start.length === 32 ? start : undefined };
}

function write(path: string, content: Uint8Array | string): void {
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    writeDurably(old ? realpathSync(path) : path, content, old?.mode ?? 0o644);
  } catch (error) {
    throw new TreeringError('invalid_argument', `cannot write ${path}: ${messageOf(error)}`);
  }
}

async function stampAll(
  io: Io,
  given: string[],
  flags: Flags & ConnectionFlags & { head?: string; calendar?: string[]; min?: number },
): Promise<void> {
  const calendars = [...new Set(flags.calendar ?? PUBLIC_CALENDARS)];
  for (const url of calendars) naming('--calendar', () => new Transport({ url }));
  if ((flags.min ?? 0) > calendars.length)
    throw new TreeringError(
      'invalid_argument',
      `--min is ${flags.min}, but there are only ${calendars.length} calendars`,
    );
  const files = [...given.map((path) => fileIn(io, path)), ...(flags.head === undefined ? [] : [flags.head])];
  if (files.length === 0 || files.includes('-') || (flags.head !== undefined && !flags.url)) {
    throw new TreeringError(
      'invalid_argument',
      "name files or a batch's folder, or give --head FILE with the log's --url",
    );
  }
  // An older proof says more than a newer one could.
  const taken = [...files.map((file) => `${file}.ots`), flags.head].find((path) => path && existsSync(path));
  if (taken) throw new TreeringError('invalid_argument', `${taken} exists, and is not replaced`);
  const head = flags.head === undefined ? '' : `${JSON.stringify(await (await connect(io, flags)).head())}\n`;
  for (const file of files) {
    const digest =
      file === flags.head ? apply('sha256', Buffer.from(head)) : (await digestOf(io, file, 'sha256')).digest;
    const proof = await stamp(
      digest,
      calendars,
      flags.min ?? Math.ceil(calendars.length / 2),
      calendarOptions(io, flags),
    );
    if (file === flags.head) write(file, head);
    write(`${file}.ots`, writeOts(proof));
    await (flags.json
      ? io.printJson({ proof: `${file}.ots`, status: 'pending' })
      : io.print(`Wrote ${file}.ots. It is pending: run "treering ots upgrade" in some hours.`));
  }
}

async function upgradeAll(
  io: Io,
  paths: string[],
  flags: Flags & { allow?: string[]; again?: boolean },
): Promise<void> {
  for (const path of paths.map(proofIn)) {
    try {
      if (path === '-') throw new TreeringError('invalid_argument', 'a proof is upgraded in place, so name its file');
      const proof = await readProof(io, path);
      const before = writeOts(proof);
      await upgrade(
        proof,
        { allowList: flags.allow ?? PUBLIC_ALLOW_LIST, again: flags.again ?? false },
        calendarOptions(io, flags),
      );
      if (Buffer.compare(writeOts(proof), before) !== 0) write(path, writeOts(proof));
      const isComplete = claimsOf(proof.timestamp, proof.digest).some(({ tag }) => tag === TAGS.bitcoin);
      if (!isComplete) io.exitCode ||= EXIT.cannotTell;
      const words = isComplete ? 'complete; "treering ots verify" checks it' : 'still pending';
      await (flags.json
        ? io.printJson({ proof: path, status: isComplete ? 'complete' : 'pending' })
        : io.print(`${path}: ${words}`));
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      io.note(`treering: ${error.message}`);
      io.exitCode = EXIT.wrongCall;
    }
  }
}

async function info(io: Io, path: string, { json }: Flags): Promise<void> {
  const { hash, digest, timestamp } = await readProof(io, proofIn(path));
  const spell = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex');
  const attestations = claimsOf(timestamp, digest).map(({ tag, uri, height, message }) => {
    const type = Object.entries(TAGS).find(([, known]) => known === tag)?.[0] ?? 'unknown';
    return {
      type,
      tag,
      uri,
      height,
      message: spell(message),
      merkleRoot: type === 'bitcoin' ? spell(message.toReversed()) : undefined,
    };
  });
  if (json) return io.printJson({ hash, digest: spell(digest), attestations });
  await io.print(`A timestamp of the ${hash} digest ${spell(digest)}. It claims, unchecked:`);
  for (const { type, tag, uri, height, merkleRoot } of attestations) {
    await io.print(
      `  ${type}: ${uri ?? (height === undefined ? `tag ${tag}` : `block ${height}`)}${merkleRoot ? `, with the merkle root ${merkleRoot}` : ''}`,
    );
  }
}

async function verify(io: Io, given: string, flags: VerifyFlags): Promise<void> {
  const path = proofIn(given);
  const proof = await readProof(io, path);
  const root = flags.root === undefined ? undefined : readRoot(flags.root);
  if (!root && flags.file === undefined && !path.endsWith('.ots'))
    throw new TreeringError('invalid_argument', 'name what was stamped with --file');
  const file = root
    ? { digest: apply(proof.hash, root), root }
    : await digestOf(io, fileIn(io, flags.file ?? (isFolder(given) ? given : path.slice(0, -4))), proof.hash);
  const verdict = await verifyTimestamp(proof, file, await headerSource(io, flags));
  await (flags.json ? io.printJson({ verified: true, ...verdict }) : io.print(describeVerdict(verdict, flags)));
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
