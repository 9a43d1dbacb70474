import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import type { WriteReply, WriteRequest, Writes } from './writer-thread.js';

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
      this.#thread.postMessage({ name, argument } satisfies WriteRequest);
      this.#thread.ref();
      this.#pending.push({ resolve, reject });
    });
  }

  async close(): Promise<void> {
    const thread = this.#thread;
    if (!thread) return;
    this.#thread = undefined;
    thread.ref();
    thread.postMessage('close' satisfies WriteRequest);
    await new Promise((resolve) => thread.once('exit', resolve));
  }

  #start(): Worker {
    const script = createRequire(import.meta.url).resolve('#sqlite-writer');
    // Flags of the host program, such as --input-type, may not suit a thread.
    const thread = new Worker(script, { workerData: this.#path, execArgv: [] });
    let failure = new Error('the writer thread ended');
    thread.on('message', (reply: WriteReply) => {
      const pending = this.#pending.shift();
      if (this.#pending.length === 0) this.#thread?.unref();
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
