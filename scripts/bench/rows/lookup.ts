// The lookup index: its build, its cost to writes, its answers, and its memory at 10 million keys.
import { hash } from 'node:crypto';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { timed } from '../command.js';
import { entryText } from '../entry.js';
import { alternate, describe, figure, flags, median, report, SECONDS, sample, WARM_UP_SECONDS } from '../measure.js';
import { fill, MAIN, type Server, scratchFolder, startTreering, TOKEN, using } from '../servers.js';
import { type Load, type Sample, wrk } from '../wrk.js';
import { onCopy } from './proofs.js';

const SCALE = Number(flags.scale);
const ENTRIES = Math.ceil(1000 * SCALE) * 1000;
const SINGLE = { mode: 'single' } as const;
const READERS = 64;
const WRITERS = 256;

/**
 * There is a name for every ten entries. "busy" has a tenth of the entries, and "full" exactly one page of them. Half
 * of the names have one entry each, and the other half share the rest.
 */
function nameOf(index: number): string {
  if (index % 10 === 0) return 'busy';
  if (index % 20 === 1) return `once-${Math.floor(index / 20)}`;
  if (index % (ENTRIES / 100) === 2) return 'full';
  return `often-${Math.floor(index / 20 + (index % 20) * 7919) % (ENTRIES / 20 - 2)}`;
}

const releaseText = (index: number): string => entryText(nameOf(index)).replace('1.4.2', `1.4.${index}`);

function pathOf(name: string): string {
  return `/v1/lookup/${hash('sha256', JSON.stringify({ '/name': `pkg-${name}` }))}`;
}

function lookupsOf(names: string[]): Load {
  const file = join(scratchFolder(), 'paths');
  writeFileSync(file, names.map(pathOf).join('\n'));
  return { mode: 'paths', file };
}

/** Returns the size of the answer in bytes. */
async function lookUp({ url }: Server, path: string, entries: number): Promise<number> {
  const text = await (await fetch(url + path)).text();
  if (JSON.parse(text).entries?.length !== entries)
    throw new Error(`expected ${entries} entries, got ${text.slice(0, 300)}`);
  return Buffer.byteLength(text);
}

/** Looks up a name with one entry, again and again until the index covers `size` entries. */
async function millisecondsUntilCovered({ url }: Server, name: string, size: number): Promise<number> {
  const began = performance.now();
  for (; ; await sleep(50)) {
    const response = await fetch(`${url}${pathOf(name)}?covering=${size}`);
    const text = await response.text();
    if (response.status === 503) continue;
    if (JSON.parse(text).entries?.length === 1) return performance.now() - began;
    throw new Error(`expected one entry, got ${text.slice(0, 300)}`);
  }
}

/** Times all of `rules set`, which ends when the running server has signed its first index notice. */
async function build(data: string): Promise<number> {
  const file = join(scratchFolder(), 'rules.json');
  writeFileSync(file, JSON.stringify({ indexes: [['/name'], ['/name', '/version']] }));
  return (await timed(process.execPath, [MAIN, 'rules', 'set', file, '--data', data], 'The index is ready')).seconds;
}

/** Single writes at full speed. Meanwhile one more client adds an entry and looks it up, again and again. */
async function writesWithLookups(server: Server): Promise<Sample & { typicalWait: number; longestWait: number }> {
  await lookUp(server, pathOf('once-0'), 1);
  await wrk(server, SINGLE, WRITERS, WARM_UP_SECONDS);
  let isWriting = true;
  const waits: number[] = [];
  async function findOwnEntries(): Promise<void> {
    while (isWriting) {
      const name = `own-${waits.length}`;
      const headers = { authorization: `Bearer ${TOKEN}` };
      const added = await fetch(`${server.url}/v1/entries`, { method: 'POST', body: entryText(name), headers });
      const { leafIndex } = (await added.json()) as { leafIndex: string };
      waits.push(await millisecondsUntilCovered(server, name, Number(leafIndex) + 1));
    }
  }
  const writing = wrk(server, SINGLE, WRITERS, 2 * SECONDS).finally(() => {
    isWriting = false;
  });
  const [writes] = await Promise.all([writing, findOwnEntries()]);
  return { ...writes, typicalWait: median(waits) / 1000, longestWait: Math.max(...waits) / 1000 };
}

export async function lookup(): Promise<void> {
  const [plain, indexed] = [scratchFolder(), scratchFolder()];
  await using(startTreering(plain), (server) => fill(server, ENTRIES, releaseText));
  const [built, ingest] = await alternate([
    () =>
      onCopy(plain, async (data) => {
        const seconds = await using(startTreering(data), () => build(data));
        rmSync(indexed, { recursive: true });
        cpSync(data, indexed, { recursive: true });
        return { rate: ENTRIES / seconds };
      }),
    () => onCopy(plain, (data) => sample(startTreering(data), { mode: 'batch' }, 4)),
  ]);
  report(
    `First build of two indexes, ${figure(ENTRIES)} entries`,
    `${figure(built.rate)}/s`,
    `Batches without rules: ${figure(ingest.rate)}/s`,
    built.rate / ingest.rate,
    { atLeast: 0.5 },
  );

  const [busy, unindexed] = await alternate<Sample>([
    () => onCopy(indexed, (data) => using(startTreering(data), writesWithLookups)),
    () => onCopy(plain, (data) => sample(startTreering(data), SINGLE, WRITERS, 2 * SECONDS)),
  ]);
  report(
    `Single entries, ${WRITERS} connections, with a lookup always waiting`,
    describe(busy),
    `Without rules: ${describe(unindexed)}`,
    busy.rate / unindexed.rate,
    { atLeast: 0.6 },
  );
  const { typicalWait, longestWait } = busy as Awaited<ReturnType<typeof writesWithLookups>>;
  report(
    'Meanwhile, from a write to its lookup: median',
    `Longest ${figure(longestWait)} s`,
    '',
    typicalWait,
    undefined,
    ' s',
  );

  await using(startTreering(indexed), async (server) => {
    await lookUp(server, pathOf('once-0'), 1);
    const loads: Load[] = [
      lookupsOf(Array.from({ length: ENTRIES / 20 }, (_, i) => `once-${i}`)),
      { mode: 'proof', size: ENTRIES },
    ];
    for (const load of loads) await wrk(server, load, READERS, WARM_UP_SECONDS);
    const [names, proofs] = await alternate(loads.map((load) => () => wrk(server, load, READERS, SECONDS)));
    report(
      `Lookups of random names with one entry, ${READERS} connections`,
      describe(names),
      `Inclusion proofs: ${describe(proofs)}`,
      names.rate / proofs.rate,
      { atLeast: 0.3 },
    );

    for (const name of ['busy', 'full']) await lookUp(server, pathOf(name), 100);
    const [busiest, other] = await alternate(
      ['busy', 'full'].map((name) => () => wrk(server, lookupsOf([name]), 1, WARM_UP_SECONDS)),
    );
    report(
      `The first page of a name with ${figure(ENTRIES / 10)} entries`,
      `p50 ${figure(busiest.p50)} ms`,
      `A name with one full page: p50 ${figure(other.p50)} ms`,
      busiest.p50 / other.p50,
      { atMost: 2 },
    );

    const sizes: number[] = [];
    for (let i = 0; i < 1000; i++) sizes.push(await lookUp(server, pathOf(`absent-${i}`), 0));
    report(
      'The largest of 1,000 absence proofs',
      `Median ${figure(median(sizes))} bytes`,
      '',
      Math.max(...sizes),
      { atMost: 4000 },
      ' bytes',
    );
  });
  for (const data of [plain, indexed]) rmSync(data, { recursive: true });
}

/** Each entry has a name of its own, and so two keys. */
export async function lookupScale(): Promise<void> {
  const size = 5 * ENTRIES;
  const data = scratchFolder();
  await using(startTreering(data), (server) => fill(server, size));
  const names = Array.from({ length: 50_000 }, () => String(Math.floor(Math.random() * size)).padStart(12, '0'));
  async function peakAfterUse(server: Server, ...more: Load[]): Promise<number> {
    for (const load of [{ mode: 'proof', size } as const, ...more]) await wrk(server, load, READERS, 2 * SECONDS);
    await wrk(server, SINGLE, WRITERS, 2 * SECONDS);
    return server.peakMemory();
  }
  const without = await using(startTreering(data), peakAfterUse);
  const server = await startTreering(data);
  const buildSeconds = await build(data);
  const peak = await peakAfterUse(server, lookupsOf(names));
  report(
    `More memory with ${figure(2 * size)} keys`,
    `Peak ${figure(peak)} MB, with the build`,
    `Without rules: ${figure(without)} MB`,
    peak - without,
    { atMost: 200 },
    ' MB',
  );

  await server.stop('SIGKILL');
  const readyMs = await using(startTreering(data), (restarted) => millisecondsUntilCovered(restarted, names[0], size));
  report(
    'From a start after kill -9 to the first lookup',
    `${figure(readyMs / 1000)} s`,
    `The build: ${figure(buildSeconds)} s`,
    readyMs / 1000 / buildSeconds,
    { atMost: 0.1 },
  );
  rmSync(data, { recursive: true });
}
