// The latency of one writer beside readers that pipeline the costliest requests, and beside none.
import { connect, type Socket } from 'node:net';
import { alternate, describe, report, SECONDS, WARM_UP_SECONDS } from '../measure.js';
import { fill, startTreering, using } from '../servers.js';
import { type Sample, wrk } from '../wrk.js';

const PATHS = ['/v1/heads', '/v1/entries?limit=10000', '/tile/entries/000', '/openapi.json', '/metrics'];
const SINGLE = { mode: 'single' } as const;

export async function readers(): Promise<void> {
  const [beside, alone] = await alternate([() => sampleBeside(PATHS), () => sampleBeside([])]);
  const workload = `One writer beside ${2 * PATHS.length} pipelining readers: median latency`;
  report(workload, describe(beside), `Alone: ${describe(alone)}`, beside.p50 / alone.p50, { atMost: 3 });
}

/** Each path gets two connections: one reads its answers, and one does not. */
function sampleBeside(paths: string[]): Promise<Sample> {
  return using(startTreering(), async (server) => {
    await fill(server, 10_000);
    await wrk(server, SINGLE, 1, 4 * WARM_UP_SECONDS);
    const sockets = paths.flatMap((path) => [pipeline(server.url, path).resume(), pipeline(server.url, path)]);
    try {
      return await wrk(server, SINGLE, 1, SECONDS);
    } finally {
      for (const socket of sockets) socket.destroy();
    }
  });
}

/** Sends requests for as long as the server takes them. */
function pipeline(url: string, path: string): Socket {
  const requests = `GET ${path} HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n`.repeat(2000);
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
  socket.on('drain', () => socket.write(requests)).write(requests);
  return socket;
}
