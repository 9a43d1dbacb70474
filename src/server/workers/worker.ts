// A worker process. It accepts connections from the same socket as the main process, answers writes and inclusion proofs,
// and relays every other request to the main process.
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { BACKLOG, connectionsOf, httpServer, shutDown } from '../../http/listen.js';
import { relayTo } from '../../http/relay.js';
import { Traffic } from '../../http/traffic.js';
import { ProcessCalls } from '../../io/process-calls.js';
import { answerDirectly, matchPlainRequest } from '../fast-path.js';
import { prefixOf } from '../log-prefix.js';
import { APPEND_BATCH, APPEND_ENTRY, mostMemoryOf } from '../routes/append.js';
import { PROVE_INCLUSION } from '../routes/proofs.js';
import { Balance } from './balance.js';
import type { MainFunctions, WorkerFunctions, WorkerSettings } from './protocol.js';
import { WorkerService } from './worker-service.js';

const { relayAddress, limits, memoryBytes }: WorkerSettings = JSON.parse(process.argv[2]);
const services = new Map<string, WorkerService>();
const match = matchPlainRequest([APPEND_ENTRY, APPEND_BATCH, PROVE_INCLUSION]);
const relay = relayTo(relayAddress);
// A write reserves all that it can need before it is taken, so these budgets have nothing left to refuse.
const traffic = new Traffic({ ...limits, requestBytes: Infinity, responseBytes: Infinity });
let freeBytes = memoryBytes;

/** A write that might not fit goes to the main process, so slow clients here cannot keep others out. */
function take(incoming: IncomingMessage, outgoing: ServerResponse): boolean {
  const prefix = prefixOf(incoming.url as string);
  const service = services.get(prefix);
  const request = service && match(incoming, prefix);
  if (!request) return false;
  if (request.route.access !== 'write') {
    answerDirectly(service, request, incoming, outgoing);
    return true;
  }
  const bytes = mostMemoryOf(request);
  if (bytes > freeBytes || incoming.headers['content-encoding']) return false;
  freeBytes -= bytes;
  // The memory is in use until the log has answered and the client has gone, whichever comes last.
  let holders = 2;
  const release = (): void => {
    if (--holders === 0) freeBytes += bytes;
  };
  outgoing.on('close', release);
  answerDirectly(service, request, incoming, outgoing, release);
  return true;
}

const server = httpServer(limits, (incoming, outgoing) => take(incoming, outgoing) || relay(incoming, outgoing));
const balance = new Balance(server);
let isStopping = false;

function stop(): void {
  if (isStopping) return;
  isStopping = true;
  shutDown(server).then(() => process.exit());
}

const main: ProcessCalls<MainFunctions> = new ProcessCalls(process, {
  whenListening: async () => void (server.listening || (await once(server, 'listening'))),
  addLog: (prefix, options) => void services.set(prefix, new WorkerService(main, prefix, options, traffic)),
  update: (prefix, update) => services.get(prefix)?.log.update(update),
  async exchangeUsage(otherConnections, toMove) {
    balance.toMove = toMove;
    server.maxConnections = Math.max(1, limits.connections - otherConnections);
    const connections = await connectionsOf(server);
    return { connections, busy: balance.measureBusy(), residentBytes: process.memoryUsage.rss() };
  },
  stop,
} satisfies WorkerFunctions);

process.on('message', (_message, socket) => socket && server.listen(socket, BACKLOG));
// Node accepts connections on a socket as soon as it arrives, so it must not come while this file is still loading.
main.notify('sendSocket');
// A terminal or a service manager signals every process of the server at once.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, stop);
// The channel closes when the main process ends, even by kill -9.
process.on('disconnect', () => process.exit());
