// Calls a function that runs on another thread.
import { createRequire } from 'node:module';
import { parentPort, Worker } from 'node:worker_threads';
import { messageOf, TreeringError } from '../errors.js';

interface Message<Body> {
  id: number;
  body: Body;
}

/** The thread starts at the first call, and again if it has ended. It keeps the process alive only while a call waits. */
export class ThreadCalls<Request, Answer> {
  readonly #script: string;
  readonly #pending = new Map<number, { resolve(answer: Answer): void; reject(error: TreeringError): void }>();
  #thread: Worker | undefined;
  #calls = 0;

  /** `script` is a name in the `imports` of package.json. That file must call `answerCalls`. */
  constructor(script: string) {
    this.#script = script;
  }

  call(body: Request): Promise<Answer> {
    const id = this.#calls++;
    this.#thread ??= this.#start();
    this.#thread.postMessage({ id, body } satisfies Message<Request>);
    this.#thread.ref();
    return new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
  }

  async close(): Promise<void> {
    await this.#thread?.terminate();
  }

  #start(): Worker {
    // Flags of the host program, such as --input-type, may not suit a thread.
    const thread = new Worker(createRequire(import.meta.url).resolve(this.#script), { execArgv: [] });
    let reason = 'it was ended';
    thread.on('message', ({ id, body }: Message<Answer>) => {
      this.#pending.get(id)?.resolve(body);
      this.#pending.delete(id);
      if (this.#pending.size === 0) thread.unref();
    });
    thread.on('error', (error) => {
      reason = messageOf(error);
    });
    thread.once('exit', () => {
      this.#thread = undefined;
      for (const { reject } of this.#pending.values())
        reject(new TreeringError('unavailable', `the thread ${this.#script} has stopped: ${reason}`));
      this.#pending.clear();
    });
    return thread;
  }
}

/** The thread's side. If `answer` fails, the thread ends, and all the calls that wait fail. */
export function answerCalls<Request, Answer>(answer: (request: Request) => Answer | Promise<Answer>): void {
  parentPort?.on('message', async ({ id, body }: Message<Request>) =>
    parentPort?.postMessage({ id, body: await answer(body) } satisfies Message<Answer>),
  );
}
