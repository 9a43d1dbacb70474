// The way to a stored index, which runs either on a thread of its own or, for tests and tools, on the caller's.
import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { messageOf, TreeringError } from '../../errors.js';
import { type Database, sqliteCodeOf } from '../../io/sqlite.js';
import { StoredIndex } from './stored-index.js';

export type Method = keyof StoredIndex;

/** Calls are carried out in the order in which they are made. They reject only with an `IndexFailure`. */
export interface IndexHandle {
  call<Name extends Method>(name: Name, ...args: Parameters<StoredIndex[Name]>): Promise<ReturnType<StoredIndex[Name]>>;
  /** Discards an unfinished round. It never rejects. */
  close(): Promise<void>;
}

/** A failure of the stored index, as opposed to one of the log that it is built from. */
export class IndexFailure extends Error {
  /** Whether what is stored is wrong. Otherwise it could not be reached, as on a full disk. */
  readonly isDamage: boolean;

  constructor(message: string, isDamage: boolean) {
    super(message);
    this.isDamage = isDamage;
  }
}

export type Outcome = { result: unknown } | { message: string; isDamage: boolean };

/** Returns a function that carries out calls. It opens the database at the first call. */
export function dispatcherOf(open: () => Database): (name: Method, args: unknown[]) => Outcome {
  let index: StoredIndex | undefined;
  return (name, args) => {
    try {
      index ??= new StoredIndex(open());
      return { result: (index[name] as (...args: unknown[]) => unknown)(...args) };
    } catch (error) {
      // Damaged bytes can cause nearly any error, so it is the other causes that are listed.
      const isOutside = /^SQLITE_(FULL|IOERR|CANTOPEN|READONLY|BUSY|NOMEM|PERM)/.test(sqliteCodeOf(error) ?? '');
      const cannotLoad = error instanceof TreeringError && error.code === 'cannot_open';
      return { message: messageOf(error), isDamage: !isOutside && !cannotLoad };
    }
  };
}

async function settle(outcome: Outcome): Promise<never> {
  if ('result' in outcome) return outcome.result as never;
  throw new IndexFailure(outcome.message, outcome.isDamage);
}

/** The caller keeps the database, and closes it. */
export function inThisThread(open: () => Database): IndexHandle {
  const dispatch = dispatcherOf(open);
  return {
    call: (name, ...args) => settle(dispatch(name, args)),
    close: async () => void dispatch('discard', []),
  };
}

/** With more calls in one message, each thread would stand idle while the other works through them. */
const CALLS_PER_MESSAGE = 8;

/** A message costs more than a lookup, so the calls of one pass of the event loop travel in groups. */
export type Request = { name: Method; args: unknown[] }[] | 'close';

/** `path` is as for `openIndexDatabase`. */
export function inOwnThread(path: string): IndexHandle {
  const script = createRequire(import.meta.url).resolve('#index-thread');
  // Flags of the host program, such as --input-type, may not suit a thread.
  const thread = new Worker(script, { workerData: path, execArgv: [] });
  const pending: ((outcome: Outcome) => void)[] = [];
  const ended = { message: 'its thread has ended', isDamage: false };
  let state: 'open' | 'closing' | 'ended' = 'open';
  const unsent: Exclude<Request, 'close'> = [];
  function send(): void {
    thread.ref();
    while (unsent.length > 0) thread.postMessage(unsent.splice(0, CALLS_PER_MESSAGE));
  }
  thread.on('message', (outcomes: Outcome[]) => {
    for (const outcome of outcomes) pending.shift()?.(outcome);
    if (pending.length === 0 && state === 'open') thread.unref();
  });
  thread.on('error', (error) => {
    ended.message = messageOf(error);
  });
  const exit = new Promise<void>((resolve) =>
    thread.once('exit', () => {
      state = 'ended';
      for (const answer of pending.splice(0)) answer(ended);
      resolve();
    }),
  );
  return {
    call(name, ...args) {
      if (state !== 'open') return settle(ended);
      if (unsent.push({ name, args }) === 1) process.nextTick(send);
      return new Promise<Outcome>((resolve) => pending.push(resolve)).then(settle);
    },
    close() {
      if (state === 'open') {
        state = 'closing';
        send();
        thread.postMessage('close' satisfies Request);
      }
      return exit;
    },
  };
}
