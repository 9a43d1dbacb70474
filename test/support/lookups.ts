import { expect, vi } from 'vitest';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { verify } from '../../src/verify/index.js';
import { text } from './logs.js';
import { plainIndex, plainKey } from './plain-index.js';

export const RULES = { indexes: [['/name'], ['/name', '/version']] };

/** `count` releases of the packages "pkg-0" to "pkg-(names - 1)", in turn. */
export const releases = (count, names = 5, first = 0) =>
  Array.from({ length: count }, (_, i) => ({ name: `pkg-${(first + i) % names}`, version: `1.0.${first + i}` }));

/** Moves the steady clock on, so that a test need not wait for the second between two notices. */
export function skip(ms = 1000) {
  const offset = SYSTEM_CLOCK.monotonic() - performance.now() + ms;
  vi.spyOn(SYSTEM_CLOCK, 'monotonic').mockImplementation(() => performance.now() + offset);
}

/** Skips a second before `work`, and another once a log that has just started has seen its latest notice. */
export async function hurried(work) {
  skip();
  const timer = setTimeout(skip, 150);
  return work().finally(() => clearTimeout(timer));
}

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
  const answer = await hurried(() => log.lookup(where));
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
