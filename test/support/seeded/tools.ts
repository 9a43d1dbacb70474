// The tools that watch a log, each behind one interface. To put another under both seeded tests, add it to TOOLS.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Client, TileClient, VerificationError } from '../../../src/client/index.js';
import { tempFolder } from '../logs.js';
import { jsonLines, treering } from '../process.js';

const evidenceIn = (folder) =>
  readdirSync(folder)
    .filter((name) => /^(fork-|rollback-|two-successors)/.test(name))
    .map((name) => readFileSync(join(folder, name), 'utf8'));
const connection = (url, { retries, timeoutMs }) => ['--url', url, '--retries', retries, '--timeout', timeoutMs / 1000];

/** Runs a call of the library, and gives the exit code that a command would have. */
async function outcomeOf(call) {
  try {
    await call();
    return { code: 0 };
  } catch (error) {
    if (!error.code) throw error;
    const evidence = error.evidence ? [JSON.stringify(error.evidence)] : [];
    // The library tells a malformed answer from a false one by the step.
    return {
      code: error instanceof VerificationError && error.step !== 'format' ? 1 : 3,
      evidence,
      stderr: error.message,
    };
  }
}

/** Gives a client's requests the timeout of the current run. */
function timedFetch(settings) {
  return (url, init) => fetch(url, { ...init, signal: AbortSignal.timeout(settings.timeoutMs) });
}

/**
 * Each takes a world, a URL and a source of random numbers, and gives:
 *   run(settings)  Runs the tool once, and gives `{code, stderr, evidence}`. The evidence is a list of texts.
 *   check(stage)   After a run that gave 0: asserts that the tool's work is right for the largest stage it was shown.
 *   views          The paths that the tool must have read in a run that gave 0.
 *   holds          For a tool that keeps no state: the tree that it is given at each run.
 */
const TOOLS = {
  monitor(world, url, random) {
    const [state, matches] = [tempFolder(), new Map()];
    const trust = [...(random(2) ? ['--keys', world.keysFile] : []), ...(random(2) ? ['--vkey', world.vkey] : [])];
    return {
      views: ['/v1/head', '/checkpoint'],
      async run({ grace, ...settings }) {
        const flags = [
          '--state',
          state,
          '--once',
          '--json',
          '--match',
          '/wanted=true',
          '--grace',
          grace,
          '--max-age',
          0,
        ];
        const result = await treering(['monitor', ...connection(url, settings), ...trust, ...flags]);
        for (const { event, leafIndex, entry } of jsonLines(result.stdout))
          if (event === 'match') matches.set(leafIndex, entry);
        return {
          ...result,
          stderr: result.stderr + (jsonLines(result.stdout).at(-1)?.detail ?? ''),
          evidence: evidenceIn(state),
        };
      },
      check: ({ entries }) => expect([...matches.values()]).toEqual(entries.filter(({ wanted }) => wanted)),
    };
  },

  audit(world, url) {
    const state = tempFolder();
    let stdout = '';
    return {
      views: ['/v1/head', '/checkpoint'],
      async run({ grace, ...settings }) {
        const flags = ['--keys', world.keysFile, '--state', state, '--json', '--grace', grace];
        const result = await treering(['audit', ...connection(url, settings), ...flags]);
        stdout = result.stdout;
        return { ...result, evidence: evidenceIn(state) };
      },
      check: ({ entries }) => expect(JSON.parse(stdout).treeSize).toBe(String(entries.length)),
    };
  },

  mirror(world, url) {
    const copy = tempFolder();
    return {
      async run({ grace, ...settings }) {
        const result = await treering([
          'mirror',
          copy,
          ...connection(url, settings),
          '--vkey',
          world.vkey,
          '--grace',
          grace,
        ]);
        return { ...result, evidence: evidenceIn(copy) };
      },
      async check({ entries }) {
        const fromCopy = async ({ pathname }) => new Response(readFileSync(join(copy, pathname)));
        const tiles = new TileClient({ url, policy: world.vkey, fetch: fromCopy });
        const last = Number((await tiles.checkpoint()).treeSize) - 1;
        for (const n of [0, last]) expect(JSON.parse(Buffer.from(await tiles.entry(n)).toString())).toEqual(entries[n]);
      },
    };
  },

  async prove(world, url, random) {
    const holds = await world.sides[0][random(2)].log.head();
    const file = join(tempFolder(), 'head.json');
    writeFileSync(file, JSON.stringify(holds));
    let stdout = '';
    return {
      holds,
      async run(settings) {
        const result = await treering([
          'prove',
          '--from',
          file,
          '--keys',
          world.keysFile,
          ...connection(url, settings),
        ]);
        stdout = result.stdout;
        return { ...result, evidence: result.code === 1 && stdout ? [stdout] : [] };
      },
      async check() {
        const trust = ['--keys', '-', '--root', holds.rootHash, '--size', holds.treeSize];
        writeFileSync(`${file}.proof`, stdout);
        const { keys } = await world.sides[world.sideOf(JSON.parse(stdout).signedHead) ?? 0].at(-1).log.keys();
        expect(
          await treering(['verify', `${file}.proof`, ...trust], { input: JSON.stringify({ keys }) }),
        ).toMatchObject({ code: 0 });
      },
    };
  },

  client(world, url) {
    const current = { timeoutMs: 0 };
    const client = new Client({ url, keys: world.keys, retries: 0, fetch: timedFetch(current) });
    let page = [];
    return {
      run({ timeoutMs }) {
        current.timeoutMs = timeoutMs;
        return outcomeOf(async () => {
          await client.head();
          page = await client.entries(0, 10_000);
        });
      },
      check: ({ entries }) =>
        expect(page.map((bytes) => JSON.parse(Buffer.from(bytes).toString()))).toEqual(
          entries.slice(0, page.length || 1),
        ),
    };
  },

  lookupClient(world, url) {
    const current = { timeoutMs: 0 };
    const client = new Client({ url, keys: world.keys, retries: 0, fetch: timedFetch(current) });
    let answer = { entries: [], asOf: { treeSize: '' } };
    return {
      run({ timeoutMs }) {
        current.timeoutMs = timeoutMs;
        return outcomeOf(async () => {
          answer = await client.lookup({ '/wanted': true });
        });
      },
      check: ({ entries }) =>
        expect(answer.entries.map(({ entry }) => entry).reverse()).toEqual(
          entries.slice(0, Number(answer.asOf.treeSize)).filter(({ wanted }) => wanted),
        ),
    };
  },

  tileClient(world, url) {
    const current = { timeoutMs: 0 };
    const client = new TileClient({ url, policy: world.vkey, retries: 0, fetch: timedFetch(current) });
    let size = '';
    return {
      run({ timeoutMs }) {
        current.timeoutMs = timeoutMs;
        return outcomeOf(async () => {
          size = (await client.checkpoint()).treeSize;
        });
      },
      check: ({ entries }) => expect(size).toBe(String(entries.length)),
    };
  },
};

/** The tools that a world's log can serve, with their names. */
export const toolsFor = (world) => Object.entries(TOOLS).filter(([name]) => world.indexed || name !== 'lookupClient');
