// An HTTP client with timeouts, size limits and retries. Callers must verify what it returns.
import { messageOf, printable, quote, TreeringError, VerificationError } from '../errors.js';
import { concatenate, decodeUtf8 } from '../formats/json/text.js';
import { VERSION } from '../version.js';
import { Pace } from './pace.js';
import { refusalIn } from './refusal.js';

export interface TransportOptions {
  /** The log's base URL. */
  url: string | URL;
  /** The token is needed to write, and to read a private log. Reads carry it only after a 401 or a 403. */
  token?: string | undefined;
  /** The time limit of each attempt, reading the body included. Default: 30,000. */
  timeoutMs?: number | undefined;
  /** How often to try again after a network failure, a timeout, 408, 429, 500, 502, 503 or 504. Default: 4. */
  retries?: number | undefined;
  /** Ends every request and every wait. */
  signal?: AbortSignal | undefined;
  fetch?: typeof fetch | undefined;
  /** @internal The URL names a single resource, such as a webhook, and `request('')` calls it unchanged. */
  isEndpoint?: boolean | undefined;
  /** @internal Is called with each JSON answer. */
  inspect?: ((path: string, answer: unknown) => void) | undefined;
  /** @internal */
  headers?: Record<string, string> | undefined;
}

export interface Call {
  body?: Uint8Array | string;
  /** The method for a body, in place of POST. */
  method?: 'PUT';
  type?: string;
  /** Seconds that the server is asked to hold the request. */
  wait?: number;
  /** Error statuses that the caller wants to see as answers. */
  accept?: number[];
  /** The longest answer that is read, counted after decompression. */
  maxBytes?: number;
  /** The log has signed a tree that has this resource, so a 404 is from a replica or a cache that lags behind. */
  mustExist?: boolean;
}

export interface Answer {
  status: number;
  headers: Headers;
  body: Uint8Array;
}

/** The largest honest answers, a full entry bundle or a batch's 10,000 paths, fit within this. */
const MAX_ANSWER_BYTES = 32 * 1024 * 1024;
/** If Retry-After asks for a longer wait than this, the request fails at once. */
const MAX_RETRY_AFTER_MS = 120_000;
/** Parsed JSON can take 50 times its length in memory. The largest JSON of a read is a set of 1,000 keys. */
const MAX_JSON_BYTES = 1024 * 1024;
const MAX_PROBLEM_BYTES = 64 * 1024;
/** A throttled read is repeated this often beyond `retries`, provided that the server accepts other reads meanwhile. */
const THROTTLED_RETRIES = 100;
const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 10_000;
/** `setTimeout` fires at once when it is given more than this. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** Browsers send their own User-Agent, and setting one would cost each request a CORS preflight. */
const IS_BROWSER = 'document' in globalThis || 'importScripts' in globalThis;
const RETRIED_STATUSES = [408, 429, 500, 502, 503, 504];

export class Transport {
  readonly base: URL;
  readonly #options: TransportOptions;
  readonly #timeoutMs: number;
  readonly #retries: number;
  readonly #pace = new Pace();
  /** A write token in the environment should not reach every log and CDN that is merely read. */
  #readsNeedToken = false;

  constructor(options: TransportOptions) {
    this.base = readUrl(options.url, options.isEndpoint);
    this.#options = options;
    this.#timeoutMs = checkedInteger('timeoutMs', options.timeoutMs ?? 30_000, 1, 86_400_000);
    this.#retries = checkedInteger('retries', options.retries ?? 4, 0, 1000);
    if (options.token && !/^[\x21-\x7e]+$/.test(options.token)) {
      throw new TreeringError('invalid_argument', 'the token holds a space, a line break or a character beyond ASCII');
    }
  }

  /** Sends a GET, or a POST if there is a body. Both are safe to repeat, because a log drops duplicate entries. */
  async request(path: string, call: Call = {}): Promise<Answer> {
    const url = path === '' ? this.base : new URL(path, this.base);
    const pace = call.body === undefined ? this.#pace : undefined;
    for (let attempt = 0, throttled = 0, accepted = pace?.accepted; ; ) {
      const answer = await this.#pacedAttempt(url, call, pace);
      let failure: TreeringError;
      let pause = backoffMs(attempt);
      if (answer instanceof TreeringError) failure = answer;
      else {
        const { status } = answer;
        if ((status >= 200 && status < 300) || call.accept?.includes(status)) return answer;
        // A webhook's path is often a secret, so messages show only its host.
        failure = refusalIn(answer, answer.body, path === '' ? url.origin : url.href);
        if (status === 404 && call.mustExist) failure = new TreeringError('pending', failure.message);
        else if (!RETRIED_STATUSES.includes(status) || failure.code === 'halted') throw failure;
        pause = Math.max(pause, retryAfterMs(answer.headers.get('retry-after')));
      }
      if (attempt >= this.#retries || pause > MAX_RETRY_AFTER_MS) throw failure;
      const lostItsTurn = !(answer instanceof TreeringError) && answer.status === 429 && pace?.accepted !== accepted;
      if (!lostItsTurn || ++throttled > THROTTLED_RETRIES) attempt++;
      accepted = pace?.accepted;
      await sleep(pause, this.#options.signal);
    }
  }

  async json(path: string, call?: Call): Promise<unknown> {
    const answer = jsonIn(await this.request(path, { maxBytes: MAX_JSON_BYTES, ...call }));
    this.#options.inspect?.(path, answer);
    return answer;
  }

  /**
   * Calls `look` until it gives something, with the retries and pauses of a failed request. This waits out a replica
   * or a cache whose answers are valid but behind.
   */
  async poll<T>(look: () => Promise<T | undefined | false>, leastPauseMs = 0): Promise<T | undefined> {
    for (let attempt = 0; ; attempt++) {
      const found = await look();
      if (found || attempt >= this.#retries) return found || undefined;
      await this.pause(Math.max(leastPauseMs, backoffMs(attempt)));
    }
  }

  /** Waits, and throws if the caller's signal aborts. */
  async pause(ms: number): Promise<void> {
    await sleep(ms, this.#options.signal);
    this.#options.signal?.throwIfAborted();
  }

  async #pacedAttempt(url: URL, call: Call, pace: Pace | undefined): Promise<Answer | TreeringError> {
    const bookedAt = performance.now();
    const delay = pace?.book();
    if (delay) await this.pause(delay);
    const answer = await this.#attemptWithTokenIfAsked(url, call);
    if (answer instanceof TreeringError) return answer;
    if (answer.status === 429) pace?.slowDown(bookedAt);
    else pace?.speedUp();
    return answer;
  }

  async #attemptWithTokenIfAsked(url: URL, call: Call): Promise<Answer | TreeringError> {
    const { token } = this.#options;
    if (token && call.body === undefined && !this.#readsNeedToken) {
      const answer = await this.#attempt(url, call, undefined);
      if (answer instanceof TreeringError || (answer.status !== 401 && answer.status !== 403)) return answer;
      this.#readsNeedToken = true;
    }
    return this.#attempt(url, call, token);
  }

  /** Returns a failure that is worth another attempt, and throws any other. */
  async #attempt(
    url: URL,
    { body, method: bodyMethod, type = 'application/json', wait = 0, accept, maxBytes = MAX_ANSWER_BYTES }: Call,
    token: string | undefined,
  ): Promise<Answer | TreeringError> {
    const { signal, fetch: send = fetch } = this.#options;
    signal?.throwIfAborted();
    const headers = { ...this.#options.headers };
    if (!IS_BROWSER) headers['user-agent'] = `treering/${VERSION}`;
    if (token) headers.authorization = `Bearer ${token}`;
    if (body !== undefined) headers['content-type'] = type;
    const limitMs = Math.min(MAX_TIMER_MS, this.#timeoutMs + wait * 1000);
    const controller = new AbortController();
    const abort = (): void => controller.abort();
    const timer = setTimeout(abort, limitMs);
    signal?.addEventListener('abort', abort);
    try {
      const method = body === undefined ? 'GET' : (bodyMethod ?? 'POST');
      // A redirect is not followed: it would turn a POST into a GET, or lead to a host that the user did not name.
      const response = await send(url, {
        method,
        headers,
        body: body as never,
        redirect: 'manual',
        signal: controller.signal,
      });
      const isWanted = response.ok || accept?.includes(response.status);
      const bytes = await readUpTo(response, isWanted ? maxBytes : MAX_PROBLEM_BYTES);
      if (!bytes && isWanted) throw new VerificationError('format', `the answer passes the limit of ${maxBytes} bytes`);
      return { status: response.status, headers: response.headers, body: bytes ?? new Uint8Array(0) };
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof TreeringError) throw error;
      const cause = (error as Error).cause as { message?: string; code?: string } | undefined;
      const reason = controller.signal.aborted
        ? `no answer in ${limitMs} ms`
        : cause?.message || cause?.code || messageOf(error);
      return new TreeringError('unreachable', `cannot reach ${url.origin}: ${printable(reason)}`, { cause: error });
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }
}

export function jsonIn({ body }: Answer): unknown {
  try {
    return JSON.parse(decodeUtf8(body));
  } catch {
    throw new VerificationError('format', "the answer is not JSON; check that the URL is a log's base URL");
  }
}

/** Waits `ms` milliseconds, or until `signal` aborts. A time that is not positive waits for one timer tick. */
export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let left = Math.max(0, ms || 0);
  do {
    await oneTimer(Math.min(left, MAX_TIMER_MS), signal);
    left -= MAX_TIMER_MS;
  } while (left > 0 && !signal?.aborted);
}

function oneTimer(ms: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(finish, signal?.aborted ? 0 : ms);
    signal?.addEventListener('abort', finish);
    function finish(): void {
      clearTimeout(timer);
      signal?.removeEventListener('abort', finish);
      resolve();
    }
  });
}

function readUrl(given: string | URL, isEndpoint = false): URL {
  const url = URL.canParse(String(given)) ? new URL(given) : undefined;
  if (url?.username || url?.password)
    throw new TreeringError('invalid_argument', 'the URL must not hold a user or a password');
  if (!url || !/^https?:$/.test(url.protocol) || (url.search && !isEndpoint)) {
    throw new TreeringError(
      'invalid_argument',
      `expected a URL such as https://log.example.com, got ${quote(String(given))}`,
    );
  }
  if (!isEndpoint && !url.pathname.endsWith('/')) url.pathname += '/';
  return url;
}

function checkedInteger(name: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new TreeringError('invalid_argument', `${name} must be an integer from ${min} to ${max}, got ${quote(value)}`);
}

/** Reads a body, or gives nothing as soon as it passes the limit. */
async function readUpTo(response: Response, maxBytes: number): Promise<Uint8Array | undefined> {
  const chunks: Uint8Array[] = [];
  let total = 0;
  const reader = response.body?.getReader();
  for (let part = await reader?.read(); part && !part.done; part = await reader?.read()) {
    total += part.value.length;
    chunks.push(part.value);
    if (total <= maxBytes) continue;
    await reader?.cancel();
    return;
  }
  return concatenate(chunks);
}

function backoffMs(attempt: number): number {
  return Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** attempt) * (1 + Math.random());
}

/** RFC 9110 §10.2.3: seconds, or a date. */
function retryAfterMs(value: string | null): number {
  if (!value) return 0;
  return (/^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()) || 0;
}
