// A PKCS #11 library is native code whose calls block, and may hang or crash when a device goes away. So it runs in a
// child process, which can be ended and started again while the server goes on.
import { type ChildProcess, fork } from 'node:child_process';
import { createRequire } from 'node:module';
import { outage, refusal, resolvePeer } from './service.js';

/** A process that has not answered for this long is ended. */
const STUCK_MS = 10_000;

export interface TokenSettings {
  module: string;
  /** The URI's attributes that choose the token. */
  token: Record<string, string | undefined>;
  pin: string | undefined;
  pinFile: string | undefined;
}

/** Without `sign`, the answer has the key's CKA_EC_PARAMS and CKA_EC_POINT. With it, the answer has the signature. */
export interface TokenRequest {
  key: { label: Buffer | undefined; id: Buffer | undefined };
  sign?: { mechanism: 'ecdsa' | 'eddsa'; input: Buffer };
}

/** `binding` is the path of pkcs11js. */
export type TokenMessage = TokenRequest & { settings: TokenSettings; binding: string };
export type TokenAnswer = { values: Buffer[] } | { problem: string; isTransient: boolean };

const processes = new Map<string, TokenProcess>();

/** The child process for one token. It answers calls in their order, and never keeps its parent alive. */
export class TokenProcess {
  readonly #fixed: Pick<TokenMessage, 'settings' | 'binding'>;
  readonly #waiting: ((answer: TokenAnswer) => void)[] = [];
  #child: ChildProcess | undefined;
  #watchdog: NodeJS.Timeout | undefined;

  /** All the keys of a token share one process. */
  static of(settings: TokenSettings): TokenProcess {
    const id = JSON.stringify(settings);
    if (!processes.has(id)) processes.set(id, new TokenProcess(settings));
    return processes.get(id) as TokenProcess;
  }

  private constructor(settings: TokenSettings) {
    this.#fixed = { settings, binding: resolvePeer('pkcs11js') };
    // An idle child ends when its channel closes, but one that is stuck in the library would not notice.
    process.setMaxListeners(process.getMaxListeners() + 1);
    process.once('exit', () => this.#waiting.length > 0 && this.#child?.kill('SIGKILL'));
  }

  async call(request: TokenRequest): Promise<Buffer[]> {
    const answer = await new Promise<TokenAnswer>((resolve) => {
      this.#child ??= this.#start();
      if (this.#waiting.push(resolve) === 1) this.#watch();
      // The PIN goes through the channel, since other users can see a process's arguments.
      if (this.#child.connected) this.#child.send({ ...this.#fixed, ...request } satisfies TokenMessage);
    });
    if ('values' in answer) return answer.values;
    throw (answer.isTransient ? outage : refusal)(answer.problem);
  }

  #start(): ChildProcess {
    const script = createRequire(import.meta.url).resolve('#pkcs11-process');
    const child = fork(script, {
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    child.on('message', (answer: TokenAnswer) => {
      if (this.#child !== child) return;
      this.#waiting.shift()?.(answer);
      this.#watch();
    });
    child.on('error', (error) => this.#end(child, `failed (${error.message})`));
    child.on('exit', (code, signal) => this.#end(child, `has ended (${signal ?? `exit code ${code}`})`));
    child.unref();
    child.channel?.unref();
    return child;
  }

  #watch(): void {
    clearTimeout(this.#watchdog);
    if (this.#waiting.length > 0)
      this.#watchdog = setTimeout(() => this.#end(this.#child, 'is stuck'), STUCK_MS).unref();
  }

  #end(child: ChildProcess | undefined, reason: string): void {
    if (child !== this.#child) return;
    this.#child = undefined;
    child?.kill('SIGKILL');
    clearTimeout(this.#watchdog);
    for (const resolve of this.#waiting.splice(0))
      resolve({ problem: `the process of the PKCS #11 library ${reason}`, isTransient: true });
  }
}
