import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { rotateKey } from '../../src/log/keys/rotate.js';
import { DataFolder } from '../../src/log/open/data-folder.js';
import { dishonestServer, storeOf, tempFolder, tempLog } from './logs.js';
import { jsonLines, treering } from './process.js';
import { numbered } from './reference.js';
import { stealKey } from './thief.js';

/** A log of 5 entries in two commits, with a thief who has its key, behind a server that can show the thief's answers. */
export async function robbedLog() {
  const { log, data } = await tempLog();
  const [{ proof }] = await log.appendBatch(numbered(3));
  await log.appendBatch(numbered(5));
  const oldKeys = await log.keys();
  const thief = stealKey(data, log.identity, oldKeys.keys[0].kid);
  const front = await dishonestServer(log);
  const folder = tempFolder();
  const save = (name, value) => {
    writeFileSync(join(folder, name), typeof value === 'string' ? value : JSON.stringify(value));
    return join(folder, name);
  };
  const run = (...args) => treering([...args, '--url', front.url, '--retries', 0]);
  return {
    ...{ log, data, proof, oldKeys, thief, front, save, run },
    async rotate() {
      await rotateKey(storeOf(log), new DataFolder(data).keys);
      return log.keys();
    },
    async revoke() {
      expect(await treering(['keys', 'revoke', thief.jwk.kid, '--data', data])).toMatchObject({ code: 0 });
      return log.keys();
    },
    show(head, keys?) {
      front.lie = (path) => {
        const answer = path.endsWith('jwks.json') ? keys : path === '/v1/head' && head;
        return answer ? Response.json(answer) : undefined;
      };
    },
    async monitor(...flags) {
      const { code, stdout } = await run('monitor', '--once', '--json', '--state', join(folder, 'state'), ...flags);
      const events = jsonLines(stdout);
      return { code, events: events.map(({ event }) => event), last: events.at(-1) };
    },
  };
}
