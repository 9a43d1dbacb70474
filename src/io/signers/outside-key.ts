import { type KeyObject, verify } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, type TreeringError } from '../../errors.js';
import { type Logger, SILENT } from '../../logger.js';
import { type KeyVersion, outage, refusal, SignerOutage, type SignerUri } from './service.js';

/** The longest wait for a signature. It is shorter than the time for which PostgreSQL lets a commit be silent. */
const ANSWER_MS = 2000;
/** The longest wait for a connection, which may have to load a library, log in and fetch credentials. */
const CONNECT_MS = 10_000;
/** After a failure, a service is left alone for this long, so that retries add little to its load. */
const PAUSE_MS = 200;
/** Signing this shows that a key can be used. The first byte keeps it from being a JWS, a COSE message or a note. */
const PROBE = Buffer.from('\0Treering is testing this key.');

export type KeyType = 'P-256' | 'Ed25519';

export interface Expected {
  type: KeyType;
  /** The public keys of which the signer must hold one, best first. Without them, its newest key is taken. */
  publicKeys?: KeyObject[];
  /** Describes `publicKeys` in the error for a signer that holds none of them. */
  description?: string;
}

/**
 * A private key in an HSM or a key management service. Each signature is verified before it is returned. After any
 * failure, the key counts as down until it has signed a probe, so that callers do not each wait for a silent service.
 */
export class OutsideKey {
  readonly #uri: SignerUri;
  readonly #expected: Expected;
  readonly #logger: Logger;
  #version: KeyVersion | undefined;
  /** The latest attempt to connect, unless a call has failed since. `prompt` gives up on `done` after `ANSWER_MS`. */
  #attempt: { done: Promise<KeyVersion>; prompt: Promise<KeyVersion> } | undefined;
  #notBefore = 0;
  #isWorking = false;

  constructor(uri: SignerUri, expected: Expected, logger: Logger = SILENT) {
    this.#uri = uri;
    this.#expected = expected;
    this.#logger = logger;
  }

  /** Finds the key and tests it, with the patience of a start. It fails with `unavailable` or `cannot_open`. */
  async open(): Promise<Pick<KeyVersion, 'publicKey' | 'uri'>> {
    return this.#connect().done.catch((error) => Promise.reject(this.#described(error, error instanceof SignerOutage)));
  }

  /** Fails with `unavailable` unless the key can be expected to sign. */
  async ready(): Promise<void> {
    await this.#connect().prompt.catch((error) => Promise.reject(this.#described(error, true)));
  }

  /** Fails only with `unavailable`. A later call tries again. */
  async sign(data: Uint8Array): Promise<Uint8Array> {
    await this.ready();
    const attempt = this.#attempt;
    try {
      return await withDeadline(ANSWER_MS, (signal) => this.#signChecked(this.#version as KeyVersion, data, signal));
    } catch (error) {
      if (this.#attempt === attempt) this.#markDown(error);
      throw this.#described(error, true);
    }
  }

  #connect(): { done: Promise<KeyVersion>; prompt: Promise<KeyVersion> } {
    if (this.#attempt) return this.#attempt;
    const done = withDeadline(CONNECT_MS, async (signal) => {
      if (performance.now() < this.#notBefore) await sleep(this.#notBefore - performance.now());
      this.#version ??= this.#choose(await this.#uri.versions(signal));
      await this.#signChecked(this.#version, PROBE, signal);
      return this.#version;
    });
    const attempt = { done, prompt: withDeadline(ANSWER_MS, () => done) };
    attempt.prompt.catch(() => {});
    done.then(
      () => {
        attempt.prompt = done;
        if (this.#notBefore > 0) this.#logger.info({ signer: this.#uri.keyName }, 'a signer works again');
        this.#isWorking = true;
      },
      (error) => this.#markDown(error),
    );
    this.#attempt = attempt;
    return attempt;
  }

  #markDown(error: unknown): void {
    if (this.#isWorking) this.#logger.error({ signer: this.#uri.keyName, reason: messageOf(error) }, 'a signer failed');
    this.#isWorking = false;
    this.#attempt = undefined;
    this.#notBefore = performance.now() + PAUSE_MS;
  }

  #choose(versions: KeyVersion[]): KeyVersion {
    const { type, publicKeys, description } = this.#expected;
    const found = typeOf(versions[0].publicKey);
    if (found !== type) throw refusal(`expected a key of type ${type}, got ${found}`);
    for (const wanted of publicKeys ?? [versions[0].publicKey]) {
      const version = versions.find(({ publicKey }) => publicKey.equals(wanted));
      if (version) return version;
    }
    throw refusal(`it does not hold ${description}`);
  }

  async #signChecked({ publicKey, sign }: KeyVersion, data: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
    const signature = await sign(data, signal);
    const digest = this.#expected.type === 'P-256' ? 'sha256' : null;
    if (signature.length === 64 && verify(digest, data, { key: publicKey, dsaEncoding: 'ieee-p1363' }, signature))
      return signature;
    throw refusal('its signature does not verify under its public key');
  }

  #described(error: unknown, isTransient: boolean): TreeringError {
    return (isTransient ? outage : refusal)(`cannot use the signer ${this.#uri.keyName}: ${messageOf(error)}`);
  }
}

function typeOf({ asymmetricKeyDetails, asymmetricKeyType }: KeyObject): string | undefined {
  const type = asymmetricKeyDetails?.namedCurve ?? asymmetricKeyType;
  return type === 'prime256v1' ? 'P-256' : type === 'ed25519' ? 'Ed25519' : type;
}

/** Fails after `ms`, whether or not `work` heeds its signal. Until then, the timer keeps the process alive. */
function withDeadline<T>(ms: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const controller = new AbortController();
    const timer = setTimeout(() => {
      reject(outage(`it gave no answer within ${ms / 1000} seconds`));
      controller.abort();
    }, ms);
    work(controller.signal)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}
