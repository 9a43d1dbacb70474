import { expect } from 'vitest';
import { verify } from '../../src/verify/index.js';
import { text } from './logs.js';
import { plainIndex, plainKey } from './plain-index.js';

export const RULES = { indexes: [['/name'], ['/name', '/version']] };

/** `count` releases of the packages "pkg-0" to "pkg-(names - 1)", in turn. */
export const releases = (count, names = 5, first = 0) =>
  Array.from({ length: count }, (_, i) => ({ name: `pkg-${(first + i) % names}`, version: `1.0.${first + i}` }));

export async function entriesOf(log, size = log.size) {
  const entries = [];
  while (entries.length < size)
    entries.push(
      ...(await log.entries(entries.length, size - entries.length, 1e9)).map((bytes) => JSON.parse(text(bytes))),
    );
  return entries;
}

export const noticesOf = async (log, kind) =>
  (await entriesOf(log)).filter((entry) => entry.type === 'treering-notice/v1' && kind in entry);

/** Looks up, verifies the result and compares it with the plain implementation. Returns the entries. */
export async function lookedUp(log, where) {
  const answer = await log.lookup(where);
  const keys = await log.keys();
  expect(await verify(JSON.stringify(answer), { keys, where })).toMatchObject({
    found: answer.found,
    asOf: answer.asOf,
  });
  const { fields, treeSize, root } = answer.notice.index;
  const plain = plainIndex(fields, await entriesOf(log, Number(treeSize)), { raid: log.identity.raid, ...keys });
  const found = answer.entries.map(({ entry }) => entry);
  const history = plain.histories.get(plainKey(where)) ?? [];
  expect({ root, leaf: answer.leaf, path: answer.path, found }).toEqual({
    root: plain.root,
    ...plain.prove(plainKey(where)),
    found: history.map(({ entry }) => entry).reverse(),
  });
  return found;
}
