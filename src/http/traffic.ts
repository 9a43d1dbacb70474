import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { TreeringError } from '../errors.js';
import { Budget, Loan, STALL_MS } from './budget.js';
import type { Call, Reply } from './exchange.js';
import { HTTP_LIMITS } from './limits.js';
import type { Operation } from './route.js';
import { nextStep, noteWrite } from './scheduler.js';

/** An answer up to this size is not counted. A connection has one at a time, so their total is bounded too. */
const SMALL_ANSWER_BYTES = 16 * 1024;
/** This many answers of one heavy route are made at a time, so that one can run while the other waits for I/O. */
const HEAVY_AT_ONCE = 2;

type Work = () => Promise<Reply> | Reply;

/** Shares one server's memory and time among its requests. */
export class Traffic {
  readonly uploads: Budget;
  readonly #answers: Budget;
  /** For each heavy route: the number of answers being made, and the requests that wait for a place among them. */
  readonly #queues = new Map<Operation, { running: number; waiting: (() => void)[] }>();

  constructor(limits = HTTP_LIMITS) {
    this.uploads = new Budget('uploads under way', limits.requestBytes);
    this.#answers = new Budget('large answers waiting to be read', limits.responseBytes);
  }

  /**
   * Runs a route's `work`: a write at once, and a read when the scheduler allows. Check the token first. A read's body,
   * if it takes one, must have been read already.
   */
  run(route: Operation, call: Call, work: Work): Promise<Reply> | Reply {
    if (route.access === 'write') noteWrite();
    const cost = typeof route.cost === 'function' ? route.cost(call) : route.cost;
    if (cost === 'light' || !call.outgoing) return work();
    return cost === 'heavy' ? this.#runHeavy(route, call, work) : this.#runOrdinary(route, call, work);
  }

  async #runOrdinary(route: Operation, call: Call, work: Work): Promise<Reply> {
    if (route.access !== 'write') {
      // A body that the route has no use for must not stay in memory while the request waits.
      call.incoming?.resume();
      await nextStep(route.id);
    }
    return this.#holdUntilSent(call, await work(), false);
  }

  async #runHeavy(route: Operation, call: Call, work: Work): Promise<Reply> {
    call.incoming?.resume();
    const queue = this.#queues.get(route) ?? { running: 0, waiting: [] };
    this.#queues.set(route, queue);
    const mustWait = queue.running === HEAVY_AT_ONCE;
    if (mustWait) await new Promise<void>((resolve) => queue.waiting.push(resolve));
    else queue.running++;
    try {
      // Work for clients that have given up would keep a long queue from ever getting shorter.
      if (mustWait && !call.incoming?.socket.readable)
        throw new TreeringError('overloaded', 'the connection was closed while the request waited; try again');
      await nextStep(`${route.id}, heavy`);
      const reply = await work();
      try {
        return this.#holdUntilSent(call, reply, true);
      } catch {
        // After this wait, the readers that hold the memory have either moved on or count as stalled.
        await sleep(STALL_MS);
        return this.#holdUntilSent(call, reply, true);
      }
    } finally {
      const next = queue.waiting.shift();
      if (next) next();
      else queue.running--;
    }
  }

  /**
   * Counts a large answer against the budget until its client has read it. To make room, the budget closes the
   * connections of other readers. With `mayRefuse`, it throws `overloaded` if those all have the better claim.
   */
  #holdUntilSent({ incoming, outgoing }: Call, reply: Reply, mayRefuse: boolean): Reply {
    const size = reply.body === null ? 0 : Buffer.byteLength(reply.body);
    if (size <= SMALL_ANSWER_BYTES || !incoming || !outgoing || incoming.socket.destroyed) return reply;
    const { socket } = incoming;
    const loan = new Loan(this.#answers);
    if (!mayRefuse) loan.take(size);
    loan.beginTransfer(size, () => socket.destroy());
    try {
      if (mayRefuse) loan.take(size);
    } catch (error) {
      loan.repay();
      throw error;
    }
    let unsent: number;
    const watcher = setInterval(() => {
      const now = unsentBytes(socket);
      loan.advance(unsent - now);
      unsent = now;
    }, STALL_MS / 4).unref();
    // By then the answer has been written, and what the kernel took of it at once says nothing about the client.
    setImmediate(() => {
      unsent = unsentBytes(socket);
    });
    const repay = (): void => {
      clearInterval(watcher);
      loan.repay();
      socket.off('close', repay);
    };
    // In a host app's server, a pipelined answer has no socket yet, and so would not hear of the connection's end.
    socket.setMaxListeners(0).once('close', repay);
    outgoing.once('close', repay);
    return reply;
  }
}

/** `writableLength` does not fall until a whole write is done. Node's own timeouts watch this figure instead. */
function unsentBytes(socket: Socket & { _handle?: { writeQueueSize?: number } }): number {
  return socket._handle?.writeQueueSize ?? 0;
}
