// Tokens. The store keeps only the SHA-256 of each; a token has 256 random bits, so a slow hash would add nothing.
//
// A release that knows no limits ignores the members that it does not know, and would take a limited token for a full
// one. So such a token's hash is stored beside its limits, and the member that an older release reads matches no token.
// The record keeps its usual name, so that such a release still lists, revokes and copies it.
import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { quote, TreeringError } from '../../errors.js';
import { Scope } from '../../formats/rules/scope.js';
import type { Store } from '../../store/store.js';
import { publishRecord, RECORD_NAMES, readRecords, type StoredToken } from './records.js';

const MAX_TOKENS = 1000;
const NAME = /^[A-Za-z0-9][\w.@-]{0,63}$/;
/** A token may hold only what an Authorization header can carry. */
const TOKEN = /^[\x21-\x7e]{1,1024}$/;
/** The name of the token that a server is handed at its start. No stored token can have it. */
const GIVEN = '(given)';
const HASH_OF_NO_TOKEN = '0'.repeat(64);

export interface TokenLimits {
  /** The conditions of the token's `Scope`. */
  only?: string[];
  readOnly?: boolean;
  /** An ISO time in UTC, from which the token is refused. */
  expires?: string;
}

/** Who has presented a token, and what they may do. */
export interface Caller {
  name: string;
  scope?: Scope;
  readOnly?: boolean;
  /** In milliseconds since 1970. */
  expiresAt?: number;
}

export interface TokenSummary extends TokenLimits {
  name: string;
  created: string;
  revoked?: string;
}

/** Returns the token, which can never be shown again. */
export async function createToken(
  store: Store,
  name: string,
  { only, readOnly, expires }: TokenLimits = {},
): Promise<string> {
  if (!NAME.test(name)) {
    const rule = 'up to 64 letters, digits and "_.@-", starting with a letter or digit';
    throw new TreeringError('invalid_argument', `a token's name must be ${rule}, got ${quote(name)}`);
  }
  // This refuses a malformed condition before it is stored.
  if (only) new Scope(only);
  const { tokens, texts } = await readRecords(store);
  if ([...tokens.values()].filter(isLive).length >= MAX_TOKENS) {
    throw new TreeringError('invalid_argument', `the log has its limit of ${MAX_TOKENS} tokens; revoke one first`);
  }
  const token = `trg_${randomBytes(32).toString('base64url')}`;
  const record = RECORD_NAMES.token(name);
  const namesake = tokens.get(name);
  const replaced = namesake && !isLive(namesake) ? texts.get(record) : undefined;
  const [sha256, created] = [hash('sha256', token), new Date().toISOString()];
  const value: StoredToken =
    only || readOnly || expires
      ? { sha256: HASH_OF_NO_TOKEN, created, limited: { sha256, only, readOnly, expires } }
      : { sha256, created };
  if (await publishRecord(store, record, replaced, value)) return token;
  throw new TreeringError('invalid_argument', `there is a token named ${quote(name)}; revoke it or pick another name`);
}

function isLive({ revoked, limited }: StoredToken): boolean {
  return !revoked && !(limited?.expires && Date.parse(limited.expires) <= Date.now());
}

/** Makes the token named "first" if the log has never had one. Of servers that start together, one makes it. */
export async function createFirstToken(store: Store): Promise<string | undefined> {
  if ((await readRecords(store)).tokens.size > 0) return;
  return createToken(store, 'first').catch((error) =>
    error.code === 'invalid_argument' ? undefined : Promise.reject(error),
  );
}

export async function revokeToken(store: Store, name: string): Promise<void> {
  const record = RECORD_NAMES.token(name);
  for (;;) {
    const { tokens, texts } = await readRecords(store);
    const token = tokens.get(name);
    if (!token) throw new TreeringError('invalid_argument', `there is no token named ${quote(name)}`);
    const revoked = token.revoked ?? new Date().toISOString();
    if (await publishRecord(store, record, texts.get(record), { ...token, revoked })) return;
  }
}

export async function listTokens(store: Store): Promise<TokenSummary[]> {
  const { tokens } = await readRecords(store);
  return [...tokens]
    .map(([name, { created, revoked, limited }]) => ({
      name,
      created,
      revoked,
      only: limited?.only,
      readOnly: limited?.readOnly,
      expires: limited?.expires,
    }))
    .sort((a, b) => a.created.localeCompare(b.created));
}

export function checkTokenSyntax(token: string): void {
  if (!TOKEN.test(token))
    throw new TreeringError('invalid_argument', 'a token must be 1 to 1024 ASCII characters, without spaces');
}

/** Checks tokens against the log's stored ones, and against one that the server was given at its start. */
export class TokenChecker {
  readonly #givenHash: string | undefined;
  readonly #presented = Buffer.alloc(32);
  #seen: Map<string, StoredToken> | undefined;
  #callers: [digest: Buffer, caller: Caller][] = [];

  constructor(given: string | undefined) {
    if (given === undefined) return;
    checkTokenSyntax(given);
    this.#givenHash = hash('sha256', given);
  }

  /** Throws `unauthorized` if the token is unknown, revoked or expired. */
  callerOf(token: string, tokens: Map<string, StoredToken>): Caller {
    if (tokens !== this.#seen) {
      this.#callers = this.#callersOf(tokens).map(([sha256, caller]) => [Buffer.from(sha256, 'hex'), caller]);
      this.#seen = tokens;
    }
    const digest = hash('sha256', token, 'binary');
    for (let i = 0; i < digest.length; i++) this.#presented[i] = digest.charCodeAt(i);
    const caller = this.#callers.find(([known]) => timingSafeEqual(known, this.#presented))?.[1];
    if (!caller) throw unauthorized('is unknown or revoked');
    if (caller.expiresAt !== undefined && caller.expiresAt <= Date.now())
      throw unauthorized(`expired at ${new Date(caller.expiresAt).toISOString()}`);
    return caller;
  }

  /** Full tokens come first, so that limited ones do not lengthen their search. */
  #callersOf(tokens: Map<string, StoredToken>): [sha256: string, caller: Caller][] {
    const full: [string, Caller][] = [];
    const withLimits: [string, Caller][] = [];
    let givenHash = this.#givenHash;
    for (const [name, { sha256, revoked, limited }] of tokens) {
      // A limited token stays limited in a server that was started from a shell with that token in TREERING_TOKEN.
      if (limited?.sha256 === givenHash) givenHash = undefined;
      if (revoked) continue;
      if (!limited) {
        full.push([sha256, { name }]);
        continue;
      }
      const { only, readOnly, expires } = limited;
      const expiresAt = expires === undefined ? undefined : Date.parse(expires);
      withLimits.push([limited.sha256, { name, scope: only && new Scope(only), readOnly, expiresAt }]);
    }
    if (givenHash) full.unshift([givenHash, { name: GIVEN }]);
    return [...full, ...withLimits];
  }
}

function unauthorized(problem: string): TreeringError {
  return new TreeringError('unauthorized', `the token ${problem}; "treering tokens create" makes a new one`);
}
