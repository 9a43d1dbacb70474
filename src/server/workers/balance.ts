// The first process to wake takes a new connection, and often the same one takes a whole burst of them. Kept-alive
// clients would then stay with it while the others idle. So a process asks some clients to connect again, by closing
// their connections after an answer. An idle process wakes sooner, and so tends to get them.
import type { Server } from 'node:http';
import type { Socket } from 'node:net';

/** One process can do work that takes up to this share of its time without making clients wait. */
const CAPACITY = 0.8;
/** Processes whose busy shares differ by less than this count as even. */
const EVEN = 0.2;
/** A client is moved only after this many requests, each of which it sent after the answer to the one before. */
const STEADY_REQUESTS = 4;

/**
 * Decides how many connections each process should give up. The main process comes first, and `busy` is the share of
 * its recent time in which a process has worked.
 */
export function connectionsToMove(processes: { busy: number; connections: number }[]): number[] {
  const shares = processes.map(({ busy }) => busy);
  // A write is answered soonest by the main process itself, so it gets the clients for as long as it can keep up.
  if (shares.reduce((sum, busy) => sum + busy) < CAPACITY)
    return processes.map(({ connections }, i) => (i === 0 ? 0 : connections));
  return processes.map(({ busy, connections }) => {
    const gap = busy - Math.min(...shares);
    // Moving half of the gap would even two processes out, and a third does not overshoot.
    return gap < EVEN || connections === 1 ? 0 : Math.ceil((connections * gap) / 3);
  });
}

/** Measures how busy this process is, and moves clients away from its server. */
export class Balance {
  /** How many more connections are to be closed. */
  toMove = 0;
  #last = performance.eventLoopUtilization();

  constructor(server: Server) {
    const requests = new WeakMap<Socket, number>();
    server.prependListener('request', ({ socket }, outgoing) => {
      // A pipelined request has no socket for its answer yet. Its client is never moved, since it would lose requests.
      const count = outgoing.socket ? (requests.get(socket) ?? 0) + 1 : Number.NEGATIVE_INFINITY;
      requests.set(socket, count);
      if (this.toMove === 0 || count <= STEADY_REQUESTS) return;
      this.toMove--;
      outgoing.setHeader('connection', 'close');
    });
  }

  /** Returns the share of the time since the last call in which this process has worked. */
  measureBusy(): number {
    const [last, now] = [this.#last, performance.eventLoopUtilization()];
    this.#last = now;
    return performance.eventLoopUtilization(now, last).utilization;
  }
}
