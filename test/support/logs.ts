import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Hono } from 'hono';
import { expect, onTestFinished, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { listen } from '../../src/http/listen.js';
import { listenerOf } from '../../src/http/router.js';
import { createApp, openLog } from '../../src/index.js';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { openSqlite } from '../../src/io/sqlite.js';
import { checkLog } from '../../src/log/admin/check.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { locationOf } from '../../src/log/open/location.js';
import { serveLogs } from '../../src/server/serve.js';
import { WORKERS } from './process.js';

export const TOKEN = 'a-token-for-tests';

export const LOOPBACK = { host: '127.0.0.1', port: 0 };

const BOOTED = Date.now() - SYSTEM_CLOCK.uptime();

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'treering-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

const stores = new WeakMap();

/** The store under a log that `tempLog` or `tempServer` opened. */
export const storeOf = (log) => stores.get(log);

/** Calls `openLog` or `serveLogs` on a temporary folder, and remembers the default log's store for `storeOf`. */
async function openWith(open, { wrapStore = (store) => store, data = tempFolder(), ...options }) {
  let store = null;
  const opened = await open({ ...options, data, wrapStore: (inner) => (store = wrapStore(inner)) });
  stores.set(opened.log ?? opened, store);
  onTestFinished(() => opened.close());
  return { opened, data };
}

export async function tempLog(options = {}) {
  const { opened, data } = await openWith(openLog, options);
  return { log: opened, data };
}

/** Serves any Hono app on a free loopback port until the test ends. */
export async function served(app) {
  const listener = await listen(LOOPBACK, () => ({ answer: listenerOf(app) }));
  onTestFinished(() => listener.close());
  return listener.url;
}

export async function tempServer(appOptions = {}, logOptions = {}) {
  const options = { token: TOKEN, ...LOOPBACK, workers: WORKERS, ...appOptions, ...logOptions };
  const { opened, data } = await openWith(serveLogs, options);
  const { log, url } = opened;
  const app = createApp(log, { token: TOKEN, ...appOptions });
  const get = (path, headers = {}) => fetch(url + path, { headers });
  const post = (path, body, headers = {}) =>
    fetch(url + path, {
      method: 'POST',
      body,
      duplex: 'half',
      headers: { authorization: `Bearer ${TOKEN}`, ...headers },
    });
  return { log, data, app, url, get, post, client: new Client({ url, token: TOKEN, retries: 0 }) };
}

/** A server that answers as `handler(request, path)` says. The end of the test ends any silence. */
export async function standIn(handler) {
  const unanswered = new Set();
  const answer = (c) =>
    new Promise((resolve, reject) => {
      unanswered.add(resolve);
      Promise.resolve(handler(c.req.raw, c.req.path))
        .then(resolve, reject)
        .finally(() => unanswered.delete(resolve));
    });
  const url = await served(new Hono().all('*', answer));
  onTestFinished(() => {
    for (const resolve of unanswered) resolve(new Response(null, { status: 503 }));
  });
  return url;
}

export function sql(data, statement, ...values) {
  const database = openSqlite(join(data, 'log.db'));
  try {
    const prepared = database.prepare(statement);
    return prepared.reader ? prepared.pluck().get(...values) : prepared.run(...values);
  } finally {
    database.close();
  }
}

export function flipStoredBit(data, table, column, where, offset = 0) {
  const value = sql(data, `SELECT ${column} FROM ${table} WHERE ${where}`);
  const bytes = Buffer.from(value);
  bytes[offset] ^= 1;
  sql(data, `UPDATE ${table} SET ${column} = ? WHERE ${where}`, typeof value === 'string' ? bytes.toString() : bytes);
}

export async function checked(data, database?) {
  const store = await locationOf(new DataFolder(data), database).open('read');
  return checkLog(store).finally(() => store.close());
}

export async function expectSound(data, treeSize, database?) {
  expect(await checked(data, database)).toMatchObject({ treeSize, damage: [] });
}

export const failure = (code, message = /./) => ({ code, message: expect.stringMatching(message) });
export const text = (bytes) => Buffer.from(bytes).toString();
export const payloadOf = (jws, part = 1) => JSON.parse(text(Buffer.from(jws.split('.')[part], 'base64url')));

/** A plain web server for a folder. `seen` collects the paths asked for. */
export function servedFolder(folder, seen = []) {
  return standIn((_request, path) => {
    seen.push(path);
    return readFile(join(folder, path)).then(
      (bytes) => new Response(bytes),
      () => new Response('no such file', { status: 404 }),
    );
  });
}

export async function freePort() {
  const { url, close } = await listen(LOOPBACK, () => ({ answer() {} }));
  await close();
  return Number(new URL(url).port);
}

export function copyOf(data, copy = tempFolder()) {
  cpSync(data, copy, { recursive: true });
  return copy;
}

/** Two open logs with the same keys and the same first entries. */
export async function twins(entries, options = {}) {
  const { log, data } = await tempLog(options);
  await log.appendBatch(entries);
  await log.close();
  const copy = copyOf(data);
  return [(await tempLog({ data })).log, (await tempLog({ data: copy })).log];
}

/** A server that shows `front.log`, unless `front.lie(path, honest)` has another answer. Tests change both as they go. */
export async function dishonestServer(log) {
  const front = { log, lie: undefined, url: '' };
  front.url = await standIn(async (request) => {
    const { pathname, search } = new URL(request.url);
    const honest = (path = pathname + search) => createApp(front.log).request(path);
    return (await front.lie?.(pathname + search, honest)) ?? honest();
  });
  return front;
}

/** Sets the time of day, and leaves the steady clocks alone, as an operator or a faulty NTP server would. */
export function jumpClock(seconds) {
  vi.setSystemTime(seconds * 1000);
  onTestFinished(() => vi.useRealTimers());
}

/** Sets the time as if it had really passed, with the machine suspended. */
export function setClock(seconds) {
  jumpClock(seconds);
  const uptime = vi.spyOn(SYSTEM_CLOCK, 'uptime').mockReturnValue(seconds * 1000 - BOOTED);
  onTestFinished(() => uptime.mockRestore());
}

/** A logger whose `lines` are its warnings and errors. */
export function recordingLogger() {
  const lines = [];
  const at = (level) => (fields, message) => void lines.push(`${level}: ${message} ${JSON.stringify(fields)}`);
  return { lines, info() {}, warn: at('warn'), error: at('error') };
}
