import { proveConsistency, proveInclusion } from '../formats/merkle/prove.js';
import { formatNumber, formatTime, svg } from './dom.js';

const WIDTH = 360;
const MIDDLE = WIDTH / 2;
const ROW = 30;
const BOX = { width: 156, height: 24 };
const compact = new Intl.NumberFormat('en', { notation: 'compact' });

/** A node of a Merkle path: its hash, the range of leaves below it, and the side from which it joins the path. */
interface Branch {
  hash: string;
  from: number;
  to: number;
  isLeft: boolean;
}

function branchesOf(nodes: { level: number; index: number }[], hashes: string[], size: number): Branch[] {
  return nodes.map(({ level, index }, i) => ({
    hash: hashes[i] ?? '',
    from: index * 2 ** level,
    to: Math.min(size, (index + 1) * 2 ** level),
    isLeft: index % 2 === 0,
  }));
}

function box(x: number, y: number, tone: string, hash: string, note: string, title: string): SVGElement {
  return svg(
    'g',
    {},
    svg('title', {}, `${title}\n${hash}`),
    svg('rect', { x, y: y - BOX.height / 2, ...BOX, rx: 6, class: tone }),
    svg('text', { x: x + 7, y: y + 4 }, hash.slice(0, 8)),
    svg('text', { x: x + BOX.width - 7, y: y + 4, 'text-anchor': 'end', class: 'note' }, note),
  );
}

/**
 * Draws the path from one node to the root, with each sibling subtree as one box. The drawing therefore has one row for
 * each level, however many leaves there are.
 */
function pathDrawing(
  label: string,
  root: { hash: string; note: string; tone: string },
  start: { hash: string; note: string },
  branches: Branch[],
  toneOf: (branch: Branch) => string,
): SVGElement {
  const top = BOX.height / 2 + 1;
  const bottom = top + (branches.length + 1.6) * ROW;
  const rows = branches.toReversed().flatMap((branch, row) => {
    const { hash, from, to, isLeft } = branch;
    const y = top + (row + 1.3) * ROW;
    const [x, edge] = isLeft ? [1, BOX.width + 1] : [WIDTH - BOX.width - 1, WIDTH - BOX.width - 1];
    const note = to - from === 1 ? '1 leaf' : `${compact.format(to - from)} leaves`;
    return [
      svg('path', { d: `M${MIDDLE} ${y - 16}Q${MIDDLE} ${y} ${edge} ${y}`, class: 'edge' }),
      box(x, y, toneOf(branch), hash, note, `Leaves ${formatNumber(from)} to ${formatNumber(to - 1)}`),
      svg('circle', { cx: MIDDLE, cy: y - 16, r: 4, class: 'node' }),
    ];
  });
  return svg(
    'svg',
    { class: 'drawing', viewBox: `0 0 ${WIDTH} ${bottom + top}`, role: 'img', 'aria-label': label },
    svg('path', { d: `M${MIDDLE} ${top}V${bottom}`, class: 'spine' }),
    ...rows,
    box(MIDDLE - BOX.width / 2, top, root.tone, root.hash, root.note, 'The root'),
    box(MIDDLE - BOX.width / 2, bottom, 'old', start.hash, start.note, 'Where the path starts'),
  );
}

export function inclusionDrawing(
  index: number,
  size: number,
  leafHash: string,
  path: string[],
  root: string,
): SVGElement {
  const branches = branchesOf(
    proveInclusion(index, size, (level, at) => ({ level, index: at })),
    path,
    size,
  );
  const label = `The path of ${branches.length} hashes from leaf ${index} to the root`;
  return pathDrawing(
    label,
    { hash: root, note: 'root', tone: 'old' },
    { hash: leafHash, note: 'this leaf' },
    branches,
    () => 'plain',
  );
}

export function consistencyDrawing(
  oldSize: number,
  newSize: number,
  oldRoot: string,
  path: string[],
  root: string,
): SVGElement {
  const branches = branchesOf(
    proveConsistency(oldSize, newSize, (level, index) => ({ level, index })),
    path,
    newSize,
  );
  // Unless the old tree is one complete subtree, the path starts at the old tree's last complete subtree.
  const start =
    branches[0]?.to === oldSize
      ? { hash: (branches.shift() as Branch).hash, note: 'last old part' }
      : { hash: oldRoot, note: 'earlier root' };
  const label = `How the tree of size ${newSize} extends that of size ${oldSize}`;
  return pathDrawing(label, { hash: root, note: 'later root', tone: 'new' }, start, branches, ({ from }) =>
    from < oldSize ? 'old' : 'new',
  );
}

/** Draws a bar that shows the old tree and the added entries, to scale. */
export function spanDrawing(oldSize: number, newSize: number): SVGElement {
  const split = newSize === oldSize ? WIDTH - 1 : Math.min(WIDTH - 5, Math.max(5, (WIDTH * oldSize) / newSize));
  return svg(
    'svg',
    {
      class: 'drawing',
      viewBox: `0 0 ${WIDTH} 50`,
      role: 'img',
      'aria-label': `${oldSize} old entries, and ${newSize - oldSize} added`,
    },
    svg('rect', { x: 1, y: 1, width: split - 1, height: 22, class: 'old' }),
    svg('rect', { x: split, y: 1, width: WIDTH - 1 - split, height: 22, class: 'new' }),
    svg('text', { x: 1, y: 40, class: 'note' }, `${formatNumber(oldSize)} unchanged`),
    svg(
      'text',
      { x: WIDTH - 1, y: 40, 'text-anchor': 'end', class: 'note' },
      `${formatNumber(newSize - oldSize)} added`,
    ),
  );
}

/** Plots the tree's size against time, as steps: a log stays at one size until its next head. `points` rise in size. */
export function growthChart(points: { size: number; timestamp: number }[]): SVGElement {
  const [first, last] = [points[0], points[points.length - 1]];
  const [left, right, top, bottom] = [44, WIDTH - 6, 8, 140];
  const span = Math.max(1, last.timestamp - first.timestamp);
  const x = (timestamp: number): number => left + (right - left) * Math.min(1, (timestamp - first.timestamp) / span);
  const y = (size: number): number => bottom - ((bottom - top) * size) / Math.max(1, last.size);
  let line = `M${left} ${bottom}`;
  let reached = left;
  for (const { size, timestamp } of points) {
    // The timestamps go back after an operator has reset a wrong clock. The line does not.
    reached = Math.max(reached, x(timestamp));
    line += `H${reached}V${y(size)}`;
  }
  line += `H${right}`;
  const time = ({ timestamp }: typeof first): string => {
    const [date, clock] = formatTime(timestamp).split(' ');
    return span > 2 * 86_400 ? date : `${date} ${clock.slice(0, span > 600 ? 5 : 8)}`;
  };
  const label = (atX: number, atY: number, anchor: string, text: string): SVGElement =>
    svg('text', { x: atX, y: atY, 'text-anchor': anchor, class: 'note' }, text);
  return svg(
    'svg',
    {
      class: 'drawing',
      viewBox: `0 0 ${WIDTH} 162`,
      role: 'img',
      'aria-label': `Growth to ${last.size} entries, from ${time(first)} to ${time(last)}`,
    },
    svg('path', { d: `${line}V${bottom}Z`, class: 'area' }),
    svg('path', { d: `M${left} ${top}H${right}M${left} ${bottom}H${right}`, class: 'edge' }),
    svg('path', { d: line, class: 'spine' }),
    label(left - 6, top + 4, 'end', compact.format(last.size)),
    label(left - 6, bottom + 4, 'end', '0'),
    label(left, 158, 'start', time(first)),
    label(right, 158, 'end', time(last)),
  );
}
