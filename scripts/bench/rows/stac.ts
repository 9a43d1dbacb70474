import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { timed } from '../command.js';
import { alternate, figure, median, report } from '../measure.js';
import { launch, MAIN, scratchFolder, TOKEN, using } from '../servers.js';

const EXTENT = { spatial: { bbox: [[-180, -90, 180, 90]] }, temporal: { interval: [[null, null]] } };

function collection(id: string, links: object[] = []): object {
  return { type: 'Collection', stac_version: '1.0.0', id, description: id, license: 'CC0-1.0', extent: EXTENT, links };
}

function item(n: number): object {
  const [x, y] = [((n * 7) % 3500) / 10 - 175, ((n * 13) % 1700) / 10 - 85];
  return {
    type: 'Feature',
    stac_version: '1.0.0',
    id: `scene-${n}`,
    geometry: {
      type: 'Polygon',
      coordinates: [
        [
          [x, y],
          [x + 1, y],
          [x + 1, y + 1],
          [x, y + 1],
          [x, y],
        ],
      ],
    },
    bbox: [x, y, x + 1, y + 1],
    properties: { datetime: new Date(1.7e12 + n * 60_000).toISOString(), 'eo:cloud_cover': n % 100 },
    assets: { image: { href: `https://example.com/${n}.tif`, type: 'image/tiff' } },
    links: [],
  };
}

/** One collection that links to every item. */
async function stampAndVerify(size: number): Promise<{ stamp: number; verify: number; memory: number }> {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'items'));
  const links = Array.from({ length: size }, (_, n) => ({
    rel: 'item',
    href: `./items/${n}.json`,
    type: 'application/json',
  }));
  for (const [n, { href }] of links.entries()) writeFileSync(join(folder, href), JSON.stringify(item(n), null, 2));
  writeFileSync(join(folder, 'collection.json'), JSON.stringify(collection('c', links), null, 2));
  const stamp = await timed(process.execPath, [MAIN, 'stac', 'stamp', folder], 'Stamped');
  const verify = await timed(process.execPath, [MAIN, 'stac', 'verify', folder], 'self-consistent');
  rmSync(folder, { recursive: true });
  return { stamp: stamp.seconds, verify: verify.seconds, memory: Math.max(stamp.memory, verify.memory) };
}

/** Follows a search's next links to their end, and gives the mean time of a page. */
async function pageThrough(firstUrl: string, expected: number): Promise<{ ms: number }> {
  const began = performance.now();
  let [pages, items] = [0, 0];
  for (let url: string | undefined = firstUrl; url; pages++) {
    const page = (await (await fetch(url)).json()) as {
      numberReturned: number;
      links: { rel: string; href: string }[];
    };
    items += page.numberReturned;
    url = page.links.find(({ rel }) => rel === 'next')?.href;
  }
  if (items !== expected) throw new Error(`expected ${expected} items from ${firstUrl}, got ${items}`);
  return { ms: (performance.now() - began) / pages };
}

export async function stac(): Promise<void> {
  const [large, small] = await alternate([() => stampAndVerify(100_000), () => stampAndVerify(10_000)]);
  const times = ({ stamp, verify }: typeof large): string => `${figure(stamp)} s and ${figure(verify)} s`;
  const growth = (large.stamp + large.verify) / (small.stamp + small.verify);
  report('Stamping and verifying 100,000 STAC items', times(large), `10,000 items: ${times(small)}`, growth, {
    atMost: 10,
  });
  report('Their memory', 'Peak', `10,000 items: ${figure(small.memory)} MB`, large.memory, { atMost: 500 }, ' MB');

  const serving = launch(process.execPath, [MAIN, 'stac', 'serve', '--data', scratchFolder(), '--port', '0', '--json']);
  await using(serving, async ({ url }) => {
    let next = 0;
    async function post(path: string, value: object): Promise<number> {
      const began = performance.now();
      const response = await fetch(url + path, {
        method: 'POST',
        body: JSON.stringify(value),
        headers: { authorization: `Bearer ${TOKEN}` },
      });
      const answer = await response.text();
      if (response.status !== 201) throw new Error(answer);
      return performance.now() - began;
    }
    const sizes = [100_000, 1000];
    for (const size of sizes) {
      await post('/collections', collection(`c${size}`));
      for (let held = 0; held < size; held += 1000)
        await post(
          `/collections/c${size}/items`,
          Array.from({ length: 1000 }, () => item(next++)),
        );
    }
    for (const [order, sortby] of [
      ['as they arrived', ''],
      ['newest first', '-datetime'],
      ['by cloud cover', 'eo:cloud_cover'],
    ]) {
      const search = `bbox=-180,-90,180,90&limit=100&sortby=${sortby}`;
      const [many, few] = await alternate(
        sizes.map((size) => () => pageThrough(`${url}/collections/c${size}/items?${search}`, size)),
      );
      report(
        `Paging through 100,000 by a worldwide bbox, ${order}`,
        `${figure(many.ms)} ms for a page of 100`,
        `Through 1,000, in the same database: ${figure(few.ms)} ms`,
        many.ms / few.ms,
        { atMost: 2 },
      );
    }
    const samples: number[][] = [[], []];
    for (let i = 0; i < 400; i++) samples[i % 2].push(await post(`/collections/c${sizes[i % 2]}/items`, item(next++)));
    const [many, few] = samples.map(median);
    report(
      'Adding an item to 100,000',
      `${figure(many)} ms`,
      `To 1,000, in the same database: ${figure(few)} ms`,
      many / few,
      { atMost: 2 },
    );
  });
}
