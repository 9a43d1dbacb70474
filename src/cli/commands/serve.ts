import { availableParallelism } from 'node:os';
import type { Command } from 'commander';
import { readPolicy } from '../../formats/c2sp/policy.js';
import { type Io, whenAborted } from '../io.js';
import { DEFAULT_PORT } from '../local-log.js';
import { createLogger } from '../logger.js';
import { example, jsonOption, numberFrom } from '../options.js';
import { readPolicyText } from '../policy-flags.js';
import { serverCommand, setting } from '../settings.js';
import { addSignerFlags, addStorageFlags, readKeyFile, type SignerFlags } from '../storage-flags.js';

const MAX_WORKERS = 32;
/** The one sequencer keeps up with about this many workers. */
const DEFAULT_WORKERS = 4;

interface ServeFlags extends SignerFlags {
  data: string;
  database?: string;
  host: string;
  port: number;
  origin?: string;
  private?: boolean;
  readOnly?: boolean;
  guard?: string;
  newGuard?: boolean;
  key?: string;
  rateLimit?: number;
  workers: number;
  policy?: string;
  logLevel: string;
  json?: boolean;
}

export function defineServe(program: Command, io: Io): void {
  addSignerFlags(addStorageFlags(serverCommand(program, 'serve'), { hasLogFlag: false }))
    .description('run a log, creating it first if the data folder has none')
    .addOption(setting('--host <address>', 'the address to listen on').default('127.0.0.1'))
    .addOption(
      setting('--port <port>', 'the port to listen on; 0 picks a free one')
        .argParser(numberFrom(0, 65_535))
        .default(DEFAULT_PORT),
    )
    .addOption(setting('--origin <fqdn>', "the log's host name, fixed at creation; localhost if not given"))
    .addOption(setting('--private', 'demand a token for reads too'))
    .addOption(setting('--read-only', 'serve the log as it is: take no entries and sign nothing'))
    .addOption(
      setting(
        '--guard <file>',
        'also keep the latest head in this file, best on another disk, so that an old copy of the database cannot start',
      ),
    )
    .addOption(setting('--new-guard', 'start although the guard is lost; you vouch that the database is the newest'))
    .addOption(setting('--key <file>', 'your own P-256 private key (PEM or JWK) for a new log'))
    .addOption(
      setting('--rate-limit <entries>', 'how many entries each token may add in a second').argParser(
        numberFrom(0.001, 1e9, false),
      ),
    )
    .addOption(
      setting('--workers <count>', 'how many processes answer requests')
        .argParser(numberFrom(1, MAX_WORKERS))
        .default(Math.min(availableParallelism(), DEFAULT_WORKERS), `one for each core, up to ${DEFAULT_WORKERS}`),
    )
    .addOption(
      setting('--log-level <level>', 'which diagnostic messages to write to stderr')
        .choices(['info', 'warn', 'error', 'silent'])
        .default('info'),
    )
    .addOption(setting('--policy <file>', 'a C2SP tlog-policy, whose witnesses are asked to cosign'))
    .addOption(jsonOption())
    .addHelpText('after', '\nTREERING_TOKEN, if set, is accepted as a write token.')
    .addHelpText('after', example('treering serve --data ./data --origin log.example.com'))
    .action(serve.bind(null, io));
}

async function serve(io: Io, flags: ServeFlags): Promise<void> {
  const stopping = io.stopSignal();
  const { serveLogs } = await import('../../server/serve.js');
  const text = await readPolicyText(io, { policy: flags.policy });
  const policy = text === undefined ? undefined : readPolicy(text);
  const logger = await createLogger(io, flags.logLevel);
  const token = io.env.TREERING_TOKEN?.trim() || undefined;
  const server = await serveLogs({ ...flags, key: await readKeyFile(io, flags.key), policy, token, logger });
  await greet(io, server.url, flags, server.newToken)
    .then(() => whenAborted(stopping))
    .finally(server.close);
  logger.info({}, 'stopped');
}

async function greet(io: Io, url: string, { json, readOnly }: ServeFlags, newToken: string | undefined): Promise<void> {
  if (json) return io.printJson({ url, token: newToken });
  if (readOnly) return io.print(`Treering is serving ${url}, read-only.`);
  const curl = `  curl ${url}/v1/entries -H "Authorization: Bearer ${newToken ?? '$TREERING_TOKEN'}" -d '{"hello":"world"}'`;
  const aboutToken = newToken
    ? 'Keep that token: it is stored only as a hash, and is not shown again.'
    : 'If you need a token, "treering tokens create NAME" makes one.';
  await io.print(`Treering is serving ${url}. Add an entry:`, '', curl, '', aboutToken);
}
