// Lets a process and its child call each other's functions. The child must have been forked with
// `serialization: 'advanced'`, so that bytes and Maps can cross.
import { messageOf, TreeringError } from '../errors.js';

type Functions = Record<string, (...args: never[]) => unknown>;

/** `process` in the child, or the `ChildProcess` in the parent. */
export interface Peer {
  send?(message: Batch, callback: (error: Error | null) => void): unknown;
  on(event: 'message', listener: (message: unknown) => void): unknown;
}

/** A call with the id 0 gets no answer. A failure holds the error's message and its other fields, such as `code`. */
type Message =
  | [kind: 'call', id: number, name: string, args: unknown[]]
  | [kind: 'result', id: number, result: unknown]
  | [kind: 'failure', id: number, failure: { message: string; code?: TreeringError['code'] }];
type Batch = Message[];

/**
 * Calls arrive in the order in which they were made. Those that are made side by side travel together, because each
 * message costs two system calls. Messages that are not arrays are left to other listeners.
 */
export class ProcessCalls<Theirs extends Functions> {
  readonly #peer: Peer;
  readonly #pending = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  readonly #outgoing: Batch = [];
  #lastId = 0;

  constructor(peer: Peer, ours: Functions) {
    this.#peer = peer;
    peer.on('message', (batch) => {
      if (Array.isArray(batch)) for (const message of batch) this.#receive(message, ours);
    });
  }

  /** The promise never settles if the other process ends first. */
  call<Name extends keyof Theirs & string>(
    name: Name,
    ...args: Parameters<Theirs[Name]>
  ): Promise<Awaited<ReturnType<Theirs[Name]>>> {
    const id = ++this.#lastId;
    this.#send(['call', id, name, args]);
    return new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
  }

  /** Makes a call that needs no answer, of a function that never fails. */
  notify<Name extends keyof Theirs & string>(name: Name, ...args: Parameters<Theirs[Name]>): void {
    this.#send(['call', 0, name, args]);
  }

  #send(message: Message): void {
    // A message is lost only if the other process has ended, which its own events report.
    if (this.#outgoing.push(message) === 1) queueMicrotask(() => this.#peer.send?.(this.#outgoing.splice(0), () => {}));
  }

  #receive(message: Message, ours: Functions): void {
    if (message[0] === 'call') {
      const [, id, name, args] = message;
      if (id === 0) ours[name](...(args as never[]));
      else this.#answer(id, () => ours[name](...(args as never[])));
      return;
    }
    const pending = this.#pending.get(message[1]);
    this.#pending.delete(message[1]);
    if (message[0] === 'result') {
      pending?.resolve(message[2] as never);
      return;
    }
    const { code, message: text } = message[2];
    pending?.reject(code ? Object.assign(new TreeringError(code, text), message[2]) : new Error(text));
  }

  async #answer(id: number, work: () => unknown): Promise<void> {
    try {
      this.#send(['result', id, await work()]);
    } catch (error) {
      this.#send(['failure', id, { ...(error instanceof TreeringError && error), message: messageOf(error) }]);
    }
  }
}
