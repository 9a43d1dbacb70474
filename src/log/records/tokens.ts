// Write tokens. The store keeps only the SHA-256 of each; a token has 256 random bits, so a slow hash would add nothing.
import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { quote, TreeringError } from '../../errors.js';
import type { Store } from '../../store/store.js';
import { publishRecord, RECORD_NAMES, readRecords, type StoredToken } from './records.js';

const MAX_TOKENS = 1000;
const NAME = /^[A-Za-z0-9][\w.@-]{0,63}$/;
/** A token may hold only what an Authorization header can carry. */
const TOKEN = /^[\x21-\x7e]{1,1024}$/;
/** The name of the token that a server is handed at its start. No stored token can have it. */
const GIVEN = '(given)';

export interface TokenSummary {
  name: string;
  created: string;
  revoked?: string;
}

/** Returns the token, which can never be shown again. */
export async function createToken(store: Store, name: string): Promise<string> {
  if (!NAME.test(name)) {
    const rule = 'up to 64 letters, digits and "_.@-", starting with a letter or digit';
    throw new TreeringError('invalid_argument', `a token's name must be ${rule}, got ${quote(name)}`);
  }
  const { tokens, texts } = await readRecords(store);
  if ([...tokens.values()].filter(({ revoked }) => !revoked).length >= MAX_TOKENS) {
    throw new TreeringError('invalid_argument', `the log has its limit of ${MAX_TOKENS} tokens; revoke one first`);
  }
  const token = `trg_${randomBytes(32).toString('base64url')}`;
  const record = RECORD_NAMES.token(name);
  const replaced = tokens.get(name)?.revoked ? texts.get(record) : undefined;
  const value = { sha256: hash('sha256', token), created: new Date().toISOString() };
  if (await publishRecord(store, record, replaced, value)) return token;
  throw new TreeringError('invalid_argument', `there is a token named ${quote(name)}; revoke it or pick another name`);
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
    .map(([name, { created, revoked }]) => ({ name, created, revoked }))
    .sort((a, b) => a.created.localeCompare(b.created));
}

export function checkTokenSyntax(token: string): void {
  if (!TOKEN.test(token))
    throw new TreeringError('invalid_argument', 'a token must be 1 to 1024 ASCII characters, without spaces');
}

/** Checks tokens against the log's stored ones, and against one that the server was given at its start. */
export class TokenChecker {
  readonly #given: [string, Buffer][] = [];
  readonly #presented = Buffer.alloc(32);
  #seen: Map<string, StoredToken> | undefined;
  #digests: [name: string, digest: Buffer][] = [];

  constructor(given: string | undefined) {
    if (given === undefined) return;
    checkTokenSyntax(given);
    this.#given.push([GIVEN, hash('sha256', given, 'buffer')]);
  }

  /** Returns the token's name, or undefined if the token is unknown or revoked. */
  nameOf(token: string, tokens: Map<string, StoredToken>): string | undefined {
    if (tokens !== this.#seen) {
      this.#seen = tokens;
      this.#digests = [...this.#given];
      for (const [name, { sha256, revoked }] of tokens) {
        if (!revoked) this.#digests.push([name, Buffer.from(sha256, 'hex')]);
      }
    }
    const digest = hash('sha256', token, 'binary');
    for (let i = 0; i < digest.length; i++) this.#presented[i] = digest.charCodeAt(i);
    return this.#digests.find(([, known]) => timingSafeEqual(known, this.#presented))?.[0];
  }
}
