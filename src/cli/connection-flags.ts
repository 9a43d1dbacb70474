import { type Command, Option } from 'commander';
import { Client, type ClientOptions } from '../client/client.js';
import { about } from '../errors.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { type Jwks, readKeys } from '../formats/hcs27/keys.js';
import type { Head } from '../formats/hcs27/proofs.js';
import { bytesOf, type Input } from '../io/input.js';
import { ORIGIN_NOT_CHECKED } from '../verify/describe.js';
import type { Io } from './io.js';
import { numberFrom } from './options.js';
import { setting } from './settings.js';

export interface ConnectionFlags {
  url: string;
  token?: string;
  keys?: string;
  origin?: string;
  timeout: number;
  retries: number;
}

/** Adds the flags of a command that talks to a log. `origin` is the help text of --origin, or '' to leave that out. */
export function addConnectionFlags(
  command: Command,
  {
    needsUrl = true,
    hasUrlVariable = true,
    hasKeys = true,
    needsKeys = false,
    origin = "the log's name, such as log.example.com; a head that names another is refused",
    service = "the log's",
    tokenPrefix = 'TREERING',
  } = {},
): Command {
  const url = ['--url <url>', `${service} base URL`] as const;
  command
    .optionsGroup('Connection:')
    .addOption((hasUrlVariable ? setting(...url) : new Option(...url)).makeOptionMandatory(needsUrl))
    .addOption(
      setting(
        '--token <token>',
        'a token for writes, or for private reads; prefer the variable, which other users cannot see',
        tokenPrefix,
      ),
    );
  const keys = `a file with the log's public keys, as a JWKS or PEM${needsKeys ? '' : ' (default: trust those that the log serves)'}`;
  if (hasKeys) command.addOption(new Option('--keys <file>', keys).makeOptionMandatory(needsKeys));
  if (origin) command.option('--origin <fqdn>', origin);
  return command
    .option('--timeout <seconds>', 'how long to wait for each request', numberFrom(0.001, 86_400, false), 30)
    .option('--retries <count>', 'how often to retry when the server is busy or unreachable', numberFrom(0, 1000), 4)
    .optionsGroup('Options:');
}

/** Reads the file of --keys, which holds a JWKS, one JWK, or PEM public keys. */
export async function readJwks(input: Input): Promise<Jwks> {
  return readKeys(await bytesOf(input)).catch((error) => Promise.reject(about(input.name, error)));
}

export async function clientOptions(
  io: Io,
  { url, token, keys, origin, timeout, retries }: ConnectionFlags,
): Promise<ClientOptions> {
  const trusted = keys === undefined ? undefined : await readJwks(io.input(keys));
  return { url, token: token?.trim(), keys: trusted, origin, timeoutMs: Math.round(timeout * 1000), retries };
}

export async function connect(io: Io, flags: ConnectionFlags): Promise<Client> {
  return new Client(await clientOptions(io, flags));
}

/** Tells a user who gave no --keys that the result rests on the log's own word. */
export function noteIfKeysAreServed(io: Io, flags: ConnectionFlags): void {
  if (flags.keys === undefined)
    io.note('Checked against the keys that the log itself shows; give --keys to use your own copy.');
}

/** Says what a verified head or proof does not show: that the keys are the log's, or that --origin was checked. */
export function noteWhatWasTrusted(io: Io, flags: ConnectionFlags, signed: SignedAnswer | undefined): void {
  noteIfKeysAreServed(io, flags);
  noteIfOriginIsUnchecked(io, flags, signed);
}

export function noteIfOriginIsUnchecked(io: Io, flags: ConnectionFlags, signed: SignedAnswer | undefined): void {
  const jws = signed?.rootSignature ?? signed?.signedHead?.rootSignature;
  if (flags.origin !== undefined && jws && decodeHead(jws).origin === undefined) io.note(ORIGIN_NOT_CHECKED);
}

/** A head, or a proof that carries one. */
export interface SignedAnswer {
  rootSignature?: string;
  signedHead?: Head;
}
