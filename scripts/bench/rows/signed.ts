// Batches of owners' entries beside a loop that only verifies their signatures, and the latency of reads meanwhile.
import { execFileSync } from 'node:child_process';
import { createPrivateKey, createPublicKey, sign, verify } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import canonicalize from 'canonicalize';
import { entryText } from '../entry.js';
import { alternate, figure, flags, median, report } from '../measure.js';
import { MAIN, scratchFolder, startTreering, TOKEN, using } from '../servers.js';

const BATCH = 1000;
const WRITERS = 4;
const BATCHES = Math.max(2, Math.round(50 * Number(flags.scale)));
const WARM_UP_BATCHES = Math.ceil(BATCHES / 5);
const READ_PAUSE_MS = 5;

interface Writing {
  rate: number;
  /** The median milliseconds of a read during the writes, and after them */
  busyRead: number;
  idleRead: number;
}

export async function signed(): Promise<void> {
  await row('ES256', 'sha256');
  await row('Ed25519', null);
}

async function row(alg: string, digest: string | null): Promise<void> {
  const [keyFile, rulesFile] = ['key.pem', 'rules.json'].map((name) => join(scratchFolder(), name));
  const jwk = JSON.parse(execFileSync(process.execPath, [MAIN, 'keys', 'generate', keyFile, '--alg', alg]).toString());
  writeFileSync(rulesFile, JSON.stringify({ owners: [{ name: 'all', match: { '/name': 'pkg-*' }, keys: [jwk] }] }));
  const privateKey = { key: createPrivateKey(readFileSync(keyFile)), dsaEncoding: 'ieee-p1363' } as const;
  const publicKey = { ...privateKey, key: createPublicKey(privateKey.key) };

  const header = Buffer.from(JSON.stringify({ alg })).toString('base64url');
  const entries = Array.from({ length: (WARM_UP_BATCHES + BATCHES) * BATCH }, (_, n) => {
    const entry = JSON.parse(entryText(String(n).padStart(12, '0')));
    const input = Buffer.from(`${header}.${Buffer.from(canonicalize(entry) as string).toString('base64url')}`);
    const signature = sign(digest, input, privateKey);
    const line = `${JSON.stringify({ ...entry, signature: `${header}..${signature.toString('base64url')}` })}\n`;
    return { input, signature, line };
  });
  const lines = entries.map(({ line }) => line);
  const bodies = Array.from({ length: lines.length / BATCH }, (_, n) =>
    lines.slice(n * BATCH, (n + 1) * BATCH).join(''),
  );

  async function bareLoop(): Promise<Writing> {
    const began = performance.now();
    for (const { input, signature } of entries)
      if (!verify(digest, input, publicKey, signature)) throw new Error('a signature does not verify');
    return { rate: (1000 * entries.length) / (performance.now() - began), busyRead: 0, idleRead: 0 };
  }
  const [ours, unowned, bare] = await alternate([() => write(bodies, rulesFile), () => write(bodies), bareLoop]);
  report(
    `Batches of 1,000 entries signed with ${alg}, ${WRITERS} clients`,
    `${figure(ours.rate)}/s`,
    `A loop that only verifies: ${figure(bare.rate)}/s`,
    ours.rate / bare.rate,
    { atLeast: 0.7 },
  );
  report(
    'A proof meanwhile: median latency',
    `${figure(ours.busyRead)} ms; ${figure(ours.idleRead)} ms when idle`,
    `The same batches without owners: ${figure(unowned.busyRead)} ms`,
    ours.busyRead / unowned.busyRead,
    { atMost: 1 },
  );
}

/** Sends the batches to a new log, while one client asks for a proof again and again. */
function write(bodies: string[], rulesFile?: string): Promise<Writing> {
  const data = scratchFolder();
  return using(startTreering(data), async ({ url, size }) => {
    if (rulesFile) execFileSync(process.execPath, [MAIN, 'rules', 'set', rulesFile, '--data', data]);
    await send(url, bodies.slice(0, WARM_UP_BATCHES));
    const before = await size();
    const began = performance.now();
    const writing = send(url, bodies.slice(WARM_UP_BATCHES)).then(() => performance.now() - began);
    const [ms, busyRead] = await Promise.all([writing, readLatency(url, writing)]);
    return { rate: (1000 * ((await size()) - before)) / ms, busyRead, idleRead: await readLatency(url, sleep(500)) };
  });
}

async function send(url: string, bodies: string[]): Promise<void> {
  async function writer(): Promise<void> {
    for (let body = bodies.shift(); body; body = bodies.shift()) {
      const headers = { authorization: `Bearer ${TOKEN}` };
      const response = await fetch(`${url}/v1/entries/batch`, { method: 'POST', headers, body });
      const text = await response.text();
      if (!response.ok) throw new Error(text);
    }
  }
  await Promise.all(Array.from({ length: WRITERS }, writer));
}

async function readLatency(url: string, until: Promise<unknown>): Promise<number> {
  let isOver = false;
  const end = (): void => {
    isOver = true;
  };
  until.then(end, end);
  const latencies: number[] = [];
  while (!isOver) {
    const began = performance.now();
    await new Promise((resolve, reject) => {
      get(`${url}/v1/proofs/inclusion/${latencies.length % BATCH}`, (response) => {
        if (response.statusCode !== 200) reject(new Error(`a read got ${response.statusCode}`));
        response.resume().on('end', resolve);
      }).on('error', reject);
    });
    latencies.push(performance.now() - began);
    await sleep(READ_PAUSE_MS);
  }
  return median(latencies);
}
