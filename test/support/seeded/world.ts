// A log with two histories under one set of keys, frozen at several sizes, and a server in front that can show any.
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { onTestFinished, vi } from 'vitest';
import { createApp } from '../../../src/index.js';
import { rotateKey } from '../../../src/log/keys/rotate.js';
import { DataFolder } from '../../../src/log/open/data-folder.js';
import { copyOf, storeOf, tempFolder, tempLog, text } from '../logs.js';
import { base64, treeOf } from '../reference.js';

export const pick = (random, items) => items[random(items.length)];

/** A stage is a read-only copy of the log as it was at some size: `{entries, log, app}`. */
async function grow(data, added, { rotate = false, indexed = false } = {}) {
  const { log } = await tempLog({ data });
  if (rotate) await rotateKey(storeOf(log), new DataFolder(data).keys);
  await log.appendBatch(added);
  // Showing its keys makes the log bind the old one now, and not within a second.
  await log.keys();
  if (indexed) {
    await log.setRules({ indexes: [['/wanted']] });
    const { treeSize } = await log.head();
    const lookUp = () => log.lookup({ '/wanted': true }, { covering: treeSize });
    await vi.waitFor(lookUp, { timeout: 30_000, interval: 10 });
  }
  await log.close();
  const frozen = (await tempLog({ data: copyOf(data), readOnly: true })).log;
  // An indexed log also holds its notices.
  const read = (_, i) => frozen.entry(i).then((bytes) => JSON.parse(text(bytes)));
  const entries = indexed
    ? await Promise.all(Array.from({ length: Number((await frozen.head()).treeSize) }, read))
    : added;
  return { entries, log: frozen, app: createApp(frozen) };
}

/**
 * `sides[0]` and `sides[1]` are the stages of the two histories, smallest first. They share their first stage, and
 * part within the next batch. Without `forks` there is only one side. An `indexed` log has an index on `/wanted`.
 */
export async function makeWorld(random, { forks, indexed }) {
  // Sizes at and around powers of two and the edge of a tile have code paths of their own.
  const step = () => pick(random, [1, 1 + random(8), 1 + random(40), 200 + random(100)]);
  const first = pick(random, [1, 2, 4, 16, 255, 256, 1 + random(30)]);
  const forkSize = first + pick(random, [0, random(4)]);
  const entriesOf = (side, size) =>
    Array.from({ length: size }, (_, n) => ({ n, side: n < forkSize ? 'both' : side, wanted: n % 7 === 3 }));

  const data = tempFolder();
  const common = await grow(data, entriesOf(0, first), { indexed });
  const sides = [];
  for (const [side, folder] of (forks ? [data, copyOf(data)] : [data]).entries()) {
    const stages = [common];
    for (let size = forkSize + step(); stages.length < 3; size += step())
      stages.push(await grow(folder, entriesOf(side, size), { rotate: random(4) === 0, indexed }));
    sides.push(stages);
  }

  const trees = sides.map((stages) => treeOf(stages.at(-1).entries));
  const folder = tempFolder();
  const keys = await common.log.keys();
  writeFileSync(join(folder, 'keys.json'), JSON.stringify(keys));
  const [ours, theirs = []] = sides.map((stages) => stages.at(-1).entries);
  const commonSize = ours.findIndex((entry, i) => !isDeepStrictEqual(entry, theirs[i]));
  return {
    indexed,
    sides,
    keys,
    keysFile: join(folder, 'keys.json'),
    vkey: common.log.identity.noteKeys[0],
    /** The one side that a tree is of, or undefined if both have it. */
    sideOf({ treeSize, rootHash }) {
      if (Number(treeSize) <= commonSize) return undefined;
      const fits = (tree, side) =>
        treeSize <= sides[side].at(-1).entries.length && base64(tree.root(treeSize)) === rootHash;
      return trees.findIndex(fits);
    },
  };
}

/** What `front.answer(path)` may give in place of a Response. */
export const [DROP, STALL, CUT_SHORT] = [Symbol('drop'), Symbol('stall'), Symbol('cut short')];

/** A loopback server that answers as `front.answer` says. Tests replace that function as they go. */
export async function makeFront() {
  const front = { answer: undefined, url: '' };
  const server = createServer(async (request, response) => {
    const answer = await front.answer(request.url);
    if (answer === STALL) return;
    if (answer === DROP) return request.socket.destroy();
    if (answer === CUT_SHORT)
      return response.writeHead(200, { 'content-length': 999 }).write('{"n":0}\n', () => request.socket.destroy());
    const body = Buffer.from(await answer.arrayBuffer());
    response
      .writeHead(answer.status, { ...Object.fromEntries(answer.headers), 'content-length': body.length })
      .end(body);
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  front.url = `http://127.0.0.1:${server.address().port}`;
  return front;
}
