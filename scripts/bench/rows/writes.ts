// Writes, beside the bare server, a bare hashing loop and Tessera.
import { hash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import canonicalize from 'canonicalize';
import { chart } from '../chart.js';
import { entryText } from '../entry.js';
import { alternate, describe, figure, flags, report, SECONDS, sample } from '../measure.js';
import { startBare, startTessera, startTreering, type TesseraSettings } from '../servers.js';
import type { Sample } from '../wrk.js';

const SINGLE = { mode: 'single' } as const;
const TUNING_SECONDS = 3;

interface Tuned {
  connections: number;
  settings?: TesseraSettings;
  sample: Sample;
}

export async function floors(): Promise<void> {
  const [ours, bare] = await alternate([
    () => sample(startTreering(), SINGLE, 256),
    () => sample(startBare(), SINGLE, 256),
  ]);
  report('Single entries, 256 connections', describe(ours), `Bare server: ${describe(bare)}`, ours.rate / bare.rate, {
    atLeast: 0.8,
  });
  const [batches, loop] = await alternate([sampleBatches, hashingLoop]);
  report(
    'Batches of 1,000, 4 clients',
    describe(batches),
    `Bare loop: ${figure(loop.rate)}/s`,
    batches.rate / loop.rate,
    { atLeast: 0.9 },
  );
}

export async function tessera(): Promise<void> {
  const oursTuned = await tune([1, 16, 64, 256, 1024, 4096].map((connections) => ({ connections })));
  const signedTuned = await tune(tesseraChoices(false, [1, 16, 256, 1024, 4096, 8192]));
  const bareTuned = await tune(tesseraChoices(true, [1, 256, 1024, 4096]));
  const best = (all: Tuned[]): Tuned => all.reduce((a, b) => (b.sample.rate > a.sample.rate ? b : a));
  const lone = (all: Tuned[]): Tuned =>
    all.filter((each) => each.connections === 1).reduce((a, b) => (b.sample.p50 < a.sample.p50 ? b : a));

  // The winners of the tuning are measured again, in turn, so that a lucky sample does not count.
  const chosen = [best, lone].flatMap((pick) => [oursTuned, signedTuned, bareTuned].map(pick));
  const samples = await alternate([...chosen.map((each) => () => sampleOf(each, SECONDS)), sampleBatches]);
  const [ours, signed, bare, oursLone, signedLone, bareLone] = chosen.map((each, i) => ({
    ...samples[i],
    text: `${nameOf(each)}: ${describe(samples[i])}`,
  }));
  const batches = samples[6];
  report('Single entries, each at its best', ours.text, signed.text, ours.rate / signed.rate, { atLeast: 1.5 });
  report('The same, beside bare indexes', ours.text, bare.text, ours.rate / bare.rate, { atLeast: 1 });
  report(
    'One client: median latency',
    oursLone.text,
    signedLone.text,
    signedLone.p50 / oursLone.p50,
    { atLeast: 50 },
    '× lower',
  );
  report(
    'The same, beside bare indexes',
    oursLone.text,
    bareLone.text,
    bareLone.p50 / oursLone.p50,
    undefined,
    '× lower',
  );
  report('Batches of 1,000, 4 clients', describe(batches), signed.text, batches.rate / signed.rate, { atLeast: 5 });

  if (!flags.chart) return;
  const curve = (all: Tuned[]): Tuned[] =>
    [...new Set(all.map((each) => each.connections))].map((count) =>
      best(all.filter((each) => each.connections === count)),
    );
  const series = [
    { name: 'Treering: signed proof', points: curve(oursTuned) },
    { name: 'Tessera: published checkpoint', points: curve(signedTuned) },
    { name: 'Tessera: bare index', points: curve(bareTuned) },
  ];
  writeFileSync(flags.chart, chart(series));
}

export function sampleBatches(): Promise<Sample> {
  return sample(startTreering(), { mode: 'batch' }, 4);
}

/** For each number of connections, batches that a part or all of them fill, and a short and a long batch age. */
function tesseraChoices(bareIndex: boolean, counts: number[]): Omit<Tuned, 'sample'>[] {
  return counts.flatMap((connections) =>
    [...new Set([Math.ceil(connections / 4), connections])].flatMap((batchSize) =>
      (connections < 1024 ? [10] : [10, 100]).map((batchAgeMs) => ({
        connections,
        settings: { batchSize, batchAgeMs, pollMs: connections < 1024 ? 1 : 10, bareIndex },
      })),
    ),
  );
}

async function tune(choices: Omit<Tuned, 'sample'>[]): Promise<Tuned[]> {
  const tuned: Tuned[] = [];
  for (const choice of choices) {
    const result = await sampleOf(choice, TUNING_SECONDS);
    console.error(`tuning ${nameOf(choice)}: ${describe(result)}`);
    tuned.push({ ...choice, sample: result });
  }
  return tuned;
}

function sampleOf({ connections, settings }: Omit<Tuned, 'sample'>, seconds: number): Promise<Sample> {
  return sample(settings ? startTessera(settings) : startTreering(), SINGLE, connections, seconds);
}

function nameOf({ connections, settings }: Omit<Tuned, 'sample'>): string {
  const clients = `${connections} connection${connections === 1 ? '' : 's'}`;
  if (!settings) return clients;
  const { bareIndex, batchSize, batchAgeMs, pollMs } = settings;
  return `Tessera${bareIndex ? ', bare index' : ''} (${clients}, batches of ${batchSize} or ${batchAgeMs} ms${bareIndex ? '' : `, polled every ${pollMs} ms`})`;
}

/** The least that any log of JSON must do, on one thread. */
async function hashingLoop(): Promise<Sample> {
  const texts = Array.from({ length: 10_000 }, (_, i) =>
    Buffer.from(entryText(String(i).padStart(12, '0'))).toString(),
  );
  const began = performance.now();
  let done = 0;
  while (performance.now() - began < SECONDS * 1000) {
    for (const text of texts) hash('sha256', `\0${canonicalize(JSON.parse(text))}`);
    done += texts.length;
  }
  return { rate: (done * 1000) / (performance.now() - began), p50: 0, p99: 0, max: 0 };
}
