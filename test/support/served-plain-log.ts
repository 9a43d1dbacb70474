import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { standIn, tempFolder } from './logs.js';
import { treering } from './process.js';

/**
 * Serves a PlainLog on loopback. `paths` lists what was asked, `intercept(path)` may answer in the log's place, and
 * `run` calls a command with the log's URL and its first keys.
 */
export async function servePlainLog(log) {
  const keysFile = join(tempFolder(), 'keys.json');
  writeFileSync(keysFile, JSON.stringify(log.keys));
  const front = { keys: log.keys, keysFile, paths: [], intercept: (_path) => undefined, url: '', run };
  front.url = await standIn(async (request) => {
    const { pathname, search } = new URL(request.url);
    front.paths.push(pathname + search);
    return (await front.intercept(pathname + search)) ?? log.answer(pathname);
  });
  function run(...args) {
    return treering([...args, '--url', front.url, '--keys', keysFile, '--retries', 0]);
  }
  return front;
}
