import type { Sample } from './wrk.js';

export interface Series {
  name: string;
  points: { connections: number; sample: Sample }[];
}

const [WIDTH, HEIGHT] = [760, 440];
const [LEFT, RIGHT, TOP, BOTTOM] = [70, 730, 60, 385];
const COLOURS = ['#1b7f4b', '#c2410c', '#64748b'];

/** Median latency, on a logarithmic scale, against throughput. Each point is labelled with its connections. */
export function chart(series: Series[]): string {
  const samples = series.flatMap(({ points }) => points.map(({ sample }) => sample));
  const fastest = Math.max(...samples.map(({ rate }) => rate));
  const step = 5000 * Math.ceil(fastest / 40_000);
  const steps = Math.ceil(fastest / step);
  const powers = samples.map(({ p50 }) => Math.log10(p50));
  const [low, high] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const x = (rate: number): number => Math.round(LEFT + ((RIGHT - LEFT) * rate) / (steps * step));
  const y = (ms: number): number => Math.round(BOTTOM - ((BOTTOM - TOP) * (Math.log10(ms) - low)) / (high - low));
  const label = (left: number, top: number, text: string | number, anchor = 'middle', fill = '#334155'): string =>
    `<text x="${left}" y="${top}" text-anchor="${anchor}" fill="${fill}">${text.toLocaleString('en-US')}</text>`;

  const parts = [`<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`];
  for (let power = low; power <= high; power++) {
    parts.push(
      `<path d="M${LEFT} ${y(10 ** power)}H${RIGHT}" stroke="#e2e8f0"/>`,
      label(LEFT - 10, y(10 ** power) + 4, `${10 ** power} ms`, 'end'),
    );
  }
  for (let i = 0; i <= steps; i++) parts.push(label(x(i * step), BOTTOM + 20, i * step));
  parts.push(
    label(
      (LEFT + RIGHT) / 2,
      HEIGHT - 12,
      'Entries a second, one a request. Median latency; labels give the connections.',
    ),
  );
  for (const [i, { name, points }] of series.entries()) {
    const places = points.map(({ sample }) => [x(sample.rate), y(sample.p50)]);
    parts.push(label(LEFT + i * 230, 28, `● ${name}`, 'start', COLOURS[i]));
    parts.push(`<polyline points="${places.join(' ')}" fill="none" stroke="${COLOURS[i]}" stroke-width="2"/>`);
    for (const [j, [left, top]] of places.entries()) {
      parts.push(`<circle cx="${left}" cy="${top}" r="4" fill="${COLOURS[i]}"/>`);
      parts.push(label(left + 7, top + (j % 2 ? -7 : 15), points[j].connections, 'start', COLOURS[i]));
    }
  }
  const title = '<title>Latency against throughput, for Treering and Tessera</title>';
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13">\n${title}\n${parts.join('\n')}\n</svg>\n`;
}
