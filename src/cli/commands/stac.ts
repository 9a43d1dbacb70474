import { type Command, Option } from 'commander';
import { Transport } from '../../client/transport.js';
import { count } from '../../errors.js';
import { jsonOf } from '../../io/input.js';
import type { StacReport, StacVerifyOptions, StampOptions } from '../../stac/index.js';
import type { LoadOptions } from '../../stac/load.js';
import type { Finding } from '../../stac/walk.js';
import { describeVerdict } from '../../verify/describe.js';
import {
  addConnectionFlags,
  type ConnectionFlags,
  clientOptions,
  connect,
  noteWhatWasTrusted,
  readJwks,
  type SignedAnswer,
} from '../connection-flags.js';
import { EXIT } from '../exit.js';
import { type Io, whenAborted } from '../io.js';
import { createLogger } from '../logger.js';
import { example, jsonOption, numberFrom, repeatable } from '../options.js';
import { withProgress } from '../progress.js';
import { serverCommand, setting } from '../settings.js';

/** At most this many findings are printed as text, and the rest are counted. --json prints them all. */
const MAX_LISTED = 200;
const PREFIX = 'TREERING_STAC';

interface ServeFlags extends ConnectionFlags {
  data: string;
  host: string;
  port: number;
  publicUrl?: string;
  json?: boolean;
}

export function defineStac(program: Command, io: Io): void {
  const stac = program.command('stac').description('stamp, verify and serve STAC catalogs');
  const baseUrl = (): Option => new Option('--base-url <url>', 'the URL at which the folder is published');
  addConnectionFlags(stac.command('stamp'), { needsUrl: false })
    .description(
      'write Merkle hashes, roots and proofs into a static catalog; with --url, also seal its root in that log',
    )
    .argument('<path>', "the catalog's folder, or its root document")
    .addOption(
      new Option('--profile <name>', 'the version of the Merkle extension (default for a first stamp: v1.1)').choices([
        'v1.1',
        'draft',
      ]),
    )
    .addOption(
      new Option('--function <name>', 'the hash function (default for a first stamp: sha256)').choices([
        'sha256',
        'sha3-256',
        'sha512',
      ]),
    )
    .addOption(
      new Option('--ordering <order>', 'the order of the leaves (default for a first stamp: ascending)').choices([
        'ascending',
        'descending',
      ]),
    )
    .option('--checksums', 'add file:checksum to the assets within the folder, and check those they have')
    .option('--replace-checksums', 'like --checksums, but give a file that has changed a new checksum')
    .addOption(baseUrl())
    .option('--no-base-url', 'make the links to proofs relative again')
    .addOption(jsonOption())
    .addHelpText('after', '\nStamping again keeps the profile, function, ordering and base URL, unless they are given.')
    .addHelpText('after', example('treering stac stamp ./catalog --checksums'))
    .action(stamp.bind(null, io));
  stac
    .command('verify')
    .description('recompute a static catalog from its documents, or check one item; with --assets, check the files too')
    .argument('<target>', "a catalog's folder, root document or URL, or an item's file or URL")
    .option('--root <hash>', 'the root that you trust')
    .option('--keys <file>', 'in place of --root: the keys of the log in which the root is sealed')
    .option('--seal <file>', "with --keys: the seal to check (default: the catalog's or the collection's own)")
    .option('--origin <fqdn>', 'refuse a seal that names another origin')
    .option('--assets', 'check assets against their file:checksum, even if nothing is stamped')
    .option('--asset-dir <dir>', 'check the assets that were downloaded to this folder')
    .option('--asset-url <url>', 'also fetch the assets below this URL; may be repeated', repeatable)
    .addOption(baseUrl())
    .addOption(jsonOption())
    .addHelpText('after', example('treering stac verify https://example.com/catalog.json --root "$ROOT" --assets'))
    .action(verify.bind(null, io));
  addConnectionFlags(serverCommand(stac, 'serve', PREFIX), { needsUrl: false, tokenPrefix: 'TREERING_LOG' })
    .description('run a STAC API with Merkle proofs; with --url, seal each new root in that log')
    .addOption(setting('--data <dir>', "the API's data folder", PREFIX).default('./stac-data'))
    .addOption(setting('--host <address>', 'the address to listen on', PREFIX).default('127.0.0.1'))
    .addOption(
      setting('--port <port>', 'the port to listen on; 0 picks a free one', PREFIX)
        .argParser(numberFrom(0, 65_535))
        .default(8029),
    )
    .addOption(setting('--public-url <url>', "the API's URL for its users; it is hashed into each item", PREFIX))
    .addOption(jsonOption())
    .addHelpText('after', "\nTREERING_TOKEN is the API's write token, and the log's too unless --token is given.")
    .addHelpText('after', example('treering stac serve --data ./stac-data --public-url https://stac.example.com'))
    .action(serve.bind(null, io));
  addConnectionFlags(stac.command('load'), { hasKeys: false, origin: '', service: "the STAC API's" })
    .description("check a static catalog's hashes, and send its collections and items to a STAC API")
    .argument('<source>', "a catalog's folder, root document or URL")
    .option('--collection <id>', 'the collection for the items that have none above them')
    .option('--update', 'replace the items and collections of which the API has another version')
    .option('--root <hash>', 'load the catalog only if it has this root')
    .option('--keys <file>', 'load the catalog only if its root is sealed in the log with these keys')
    .option('--skip-verify', 'load a stamped catalog without checking its hashes')
    .addOption(baseUrl())
    .addOption(jsonOption())
    .addHelpText('after', example('treering stac load ./catalog --url http://127.0.0.1:8029'))
    .action(load.bind(null, io));
}

function linesOf(findings: Finding[]): string[] {
  const sorted = findings.toSorted((a, b) => Number(a.isWarning ?? false) - Number(b.isWarning ?? false));
  const lines = sorted
    .slice(0, MAX_LISTED)
    .map(
      ({ kind, file, id, detail, isWarning }) =>
        `${isWarning ? `warning, ${kind}` : kind.toUpperCase()}: ${file}${id ? ` (${id})` : ''}: ${detail}`,
    );
  return findings.length > MAX_LISTED
    ? [...lines, `… and ${findings.length - MAX_LISTED} more, which --json lists.`]
    : lines;
}

async function stamp(io: Io, path: string, flags: ConnectionFlags & StampOptions & { json?: boolean }): Promise<void> {
  const { stampCatalog } = await import('../../stac/stamp.js');
  const client = flags.url ? await connect(io, flags) : undefined;
  let sealProof: SignedAnswer | undefined;
  const log: StampOptions['log'] = client && {
    async append(entry) {
      const receipt = await client.append(entry);
      sealProof = receipt.proof;
      return receipt;
    },
  };
  const report = await withProgress(io, 'objects', (progress) => stampCatalog(path, { ...flags, log, progress }));
  if (!report.root) io.exitCode = report.assets?.changed ? EXIT.failed : EXIT.wrongCall;
  if (flags.json) return io.printJson(report);
  for (const line of linesOf(report.findings)) io.note(line);
  const kept = Object.entries(report.kept ?? {}).map(([name, value]) => `--${name.replace('Url', '-url')} ${value}`);
  if (kept.length > 0) io.note(`Kept from the previous stamping: ${kept.join(' ')}`);
  if (!report.root) return io.note('The catalog is incomplete or unsound, so nothing was written.');
  await io.print(
    `Stamped ${count(report.objects, 'object')}, changing ${count(report.filesWritten, 'file')}. The ${log ? 'sealed ' : ''}root is ${report.root}`,
  );
  if (log) noteWhatWasTrusted(io, flags, sealProof);
}

async function verify(
  io: Io,
  target: string,
  flags: Omit<StacVerifyOptions, 'keys' | 'seal'> & { keys?: string; seal?: string; json?: boolean },
): Promise<void> {
  const { verifyStac } = await import('../../stac/verify.js');
  const keys = flags.keys === undefined ? undefined : await readJwks(io.input(flags.keys));
  const seal = flags.seal === undefined ? undefined : ((await jsonOf(io.input(flags.seal))) as object);
  const report = await withProgress(io, 'objects', (progress) =>
    verifyStac(target, { ...flags, keys, seal, progress }),
  );
  const { status, findings, advice, assets, seal: sealed } = report;
  if (status === 'failed') io.exitCode = EXIT.failed;
  if (status === 'incomplete') io.exitCode = EXIT.cannotTell;
  if (flags.json) return io.printJson(report);
  await io.print(...linesOf(findings), ...(advice ? [advice] : []), verdictOf(report, keys !== undefined));
  if (assets) {
    const checked = `${assets.matched.toLocaleString('en-US')} of ${count(assets.total, 'asset')}`;
    await io.print(`Files that match their checksums: ${checked}.`);
  }
  if (status === 'verified' && sealed) await io.print(describeVerdict(sealed, {}));
}

function verdictOf({ status, kind, objects, id, profile, root }: StacReport, isSealed: boolean): string {
  const about = [
    ...(kind === 'item' ? [] : [count(objects, 'object')]),
    ...(profile === 'none' ? [] : [`profile ${profile}`]),
  ];
  const what = `${kind === 'item' ? 'the one item ' : ''}${id}${about.length > 0 ? ` (${about.join(', ')})` : ''}`;
  if (status === 'failed') return `FAILED: ${what}.`;
  if (status === 'incomplete') return `Cannot tell: ${what} shows no fault, but its assets could not all be checked.`;
  if (status === 'verified')
    return `Verified: ${what} ${kind === 'item' ? 'is under' : 'has'} the ${isSealed ? 'sealed' : 'trusted'} root ${root}`;
  return root
    ? `Only self-consistent: ${what} gives the root ${root}. Anyone can stamp a catalog, so give --root or --keys.`
    : `Only the assets were checked: no root vouches for the checksums in ${what}.`;
}

async function serve(io: Io, flags: ServeFlags): Promise<void> {
  const stopping = io.stopSignal();
  const { serveStac } = await import('../../stac/api/serve.js');
  const token = io.env.TREERING_TOKEN?.trim() || undefined;
  const log = flags.url ? await clientOptions(io, { ...flags, token: flags.token ?? token }) : undefined;
  const publicUrl = flags.publicUrl && new Transport({ url: flags.publicUrl }).base.href;
  const { url, newToken, close } = await serveStac({ ...flags, publicUrl, token, log, logger: await createLogger(io) });
  const greeting = flags.json
    ? io.printJson({ url, token: newToken })
    : io.print(
        `The STAC API is at ${url}.`,
        ...(newToken ? [`Its write token, shown only this once: ${newToken}`] : []),
      );
  await greeting.then(() => whenAborted(stopping)).finally(close);
}

const HASH_NOTES = {
  verified: 'The catalog has the trusted root.',
  'self-consistent':
    "The catalog's hashes are only self-consistent. Anyone can stamp a catalog, so give --root or --keys.",
};

async function load(
  io: Io,
  source: string,
  { keys: keysFile, ...flags }: ConnectionFlags & Omit<LoadOptions, 'api' | 'keys'> & { json?: boolean },
): Promise<void> {
  const { loadCatalog } = await import('../../stac/load.js');
  const { hasFailure } = await import('../../stac/walk.js');
  const api = new Transport(await clientOptions(io, flags));
  const keys = keysFile === undefined ? undefined : await readJwks(io.input(keysFile));
  const report = await withProgress(io, 'objects', (progress) =>
    loadCatalog(source, { ...flags, keys, api, progress }),
  );
  const { collections, items, added, updated, hashes, findings } = report;
  if (hasFailure(findings)) io.exitCode = hashes === 'failed' ? EXIT.failed : EXIT.wrongCall;
  if (flags.json) return io.printJson(report);
  for (const line of linesOf(findings)) io.note(line);
  if (hashes === 'failed') {
    const advice = (keys ?? flags.root) ? '' : ' If the changes are meant, stamp it again or give --skip-verify.';
    return io.note(`The catalog failed its check, so nothing was sent.${advice}`);
  }
  if (hasFailure(findings)) return io.note('Nothing was sent.');
  if (hashes !== 'unchecked') io.note(HASH_NOTES[hashes]);
  if (added < items) io.note(`Items: ${added} added, ${updated} updated, ${items - added - updated} unchanged.`);
  await io.print(`Loaded ${count(items, 'item')} in ${count(collections, 'collection')}.`);
}
