import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import type { WriteReply, WriteRequest, Writes } from './writer-thread.js';

/** Starting a thread is more than half the cost of opening a log, so a closed writer leaves its thread to the next one. */
const SPARE_MS = 5000;
const spareThreads = new Map<Worker, NodeJS.Timeout>();

interface Pending {
  resolve(result: never): void;
  reject(error: Error): void;
}

/** Hands writes to writer-thread.ts, which answers them in order. A thread that dies is replaced at the next write. */
export class Writer {
  readonly #path: string;
  readonly #pending: Pending[] = [];
  #thread: Worker | undefined;

  constructor(path: string) {
    this.#path = path;
    this.#thread = this.#start();
  }

  write<Name extends keyof Writes>(
    name: Name,
    argument: Parameters<Writes[Name]>[0],
  ): Promise<ReturnType<Writes[Name]>> {
    return new Promise((resolve, reject) => {
      this.#thread ??= this.#start();
      this.#send(this.#thread, { name, argument }, { resolve, reject });
    });
  }

  async close(): Promise<void> {
    const thread = this.#thread;
    if (!thread) return;
    this.#thread = undefined;
    const isAlive = await new Promise((resolve) =>
      this.#send(thread, 'close', { resolve: () => resolve(true), reject: () => resolve(false) }),
    );
    if (isAlive) keepAsSpare(thread);
  }

  #send(thread: Worker, request: WriteRequest, pending: Pending): void {
    thread.postMessage(request);
    thread.ref();
    this.#pending.push(pending);
  }

  #start(): Worker {
    const thread = takeThread();
    thread.postMessage({ open: this.#path } satisfies WriteRequest);
    let failure = new Error('the writer thread ended');
    thread.on('message', (reply: WriteReply) => {
      const pending = this.#pending.shift();
      if (this.#pending.length === 0) thread.unref();
      if ('error' in reply) pending?.reject(new Error(reply.error));
      else pending?.resolve(reply.result as never);
    });
    thread.on('error', (error) => {
      failure = error;
    });
    thread.on('exit', () => {
      this.#thread = undefined;
      for (const pending of this.#pending.splice(0)) pending.reject(failure);
    });
    thread.unref();
    return thread;
  }
}

function takeThread(): Worker {
  const [spare] = spareThreads.keys();
  // Flags of the host program, such as --input-type, may not suit a thread.
  if (!spare) return new Worker(createRequire(import.meta.url).resolve('#sqlite-writer'), { execArgv: [] });
  clearTimeout(spareThreads.get(spare));
  spareThreads.delete(spare);
  return spare;
}

function keepAsSpare(thread: Worker): void {
  for (const event of ['message', 'error', 'exit']) thread.removeAllListeners(event);
  const end = (): void => {
    spareThreads.delete(thread);
    thread.terminate();
  };
  spareThreads.set(thread, setTimeout(end, SPARE_MS).unref());
}
