// Runs a stored index on a thread of its own, so that parsing entries and hashing the trie do not hold up writes.
import { parentPort, workerData } from 'node:worker_threads';
import type { Database } from '../../io/sqlite.js';
import { dispatcherOf, type Request } from './handle.js';
import { openIndexDatabase } from './index-file.js';

let database: Database | undefined;
const dispatch = dispatcherOf(() => {
  database ??= openIndexDatabase(workerData);
  return database;
});

parentPort?.on('message', (request: Request) => {
  if (request !== 'close') return parentPort?.postMessage(request.map(({ name, args }) => dispatch(name, args)));
  database?.close();
  parentPort?.close();
});
