import { sleep } from '../../client/transport.js';
import { readNote } from '../../formats/c2sp/note.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import type { TrustedKey } from '../../formats/hcs27/keys.js';
import { type Head, readHead } from '../../formats/hcs27/proofs.js';
import { card, code, definitionList, errorVerdict, formatAge, formatNumber, html } from '../dom.js';
import { growthChart } from '../drawings.js';
import type { Session } from '../session.js';
import { searchForm } from './search.js';
import type { View } from './view.js';

const LATEST_ENTRIES = 10n;
const CHART_SAMPLES = 24;
const UPDATE_MS = 1000;

export const overview: View = async ({ session, signal, show }) => {
  let head = await session.latest();
  const [summary, chart, list, problem, signed] = [html('div'), html('div'), html('div'), html('div'), html('span')];
  const { origin = 'A transparency log' } = decodeHead(head.rootSignature);
  show(
    origin,
    searchForm(),
    problem,
    html('div', { class: 'columns' }, card('The log now', summary), card('Growth', chart)),
    card('Latest entries', list),
  );

  const tick = (): void => signed.replaceChildren(formatAge(decodeHead(head.rootSignature).timestamp));
  const clock = setInterval(tick, 1000);
  signal.addEventListener('abort', () => clearInterval(clock));
  const points = await earlierHeads(session, Number(head.treeSize));
  for (let shown: Head | undefined; !signal.aborted; await sleep(UPDATE_MS, signal)) {
    try {
      if (shown) head = await session.latest(25);
      tick();
      const { treeSize, timestamp } = decodeHead(head.rootSignature);
      points.push({ size: Number(treeSize), timestamp });
      chart.replaceChildren(
        treeSize > 0n ? growthChart(points) : html('p', { class: 'muted' }, 'Nothing has been logged yet.'),
      );
      summary.replaceChildren(...(await summaryOf(session, head, signed)));
      // Replacing the list would take the focus from someone who is moving through it.
      if (shown?.treeSize !== head.treeSize && !list.contains(document.activeElement)) {
        list.replaceChildren(await latestEntries(session, head));
        shown = head;
      }
      problem.replaceChildren();
    } catch (error) {
      problem.replaceChildren(errorVerdict(error));
      shown ??= { ...head, treeSize: '' };
      await sleep(5 * UPDATE_MS, signal);
    }
  }
};

async function summaryOf(
  session: Session,
  { treeSize, rootHash, rootSignature }: Head,
  signed: HTMLElement,
): Promise<HTMLElement[]> {
  const { kid } = decodeHead(rootSignature);
  const keys = [...(await session.keys.keySet()).values()]
    .toReversed()
    .slice(0, 5)
    .map((key) => html('div', {}, code(key.thumbprint), standingOf(key, kid)));
  const since = session.rememberedSize;
  return [
    html('p', {}, html('span', { class: 'figure' }, formatNumber(treeSize)), treeSize === '1' ? ' entry' : ' entries'),
    definitionList(
      ['Root', code(rootHash)],
      ['Signed', signed],
      [keys.length > 1 ? 'Keys' : 'Key', html('div', {}, ...keys)],
      ['Witnesses', await witnesses(session)],
      [
        'History',
        since === undefined
          ? 'First visit: this browser now remembers the keys and the head.'
          : `Proven to extend size ${formatNumber(since)}, from your last visit.`,
      ],
    ),
  ];
}

function standingOf({ thumbprint, limits: [limit] = [] }: TrustedKey, signingKid: string): string | false {
  if (limit) return limit.isRevoked ? ' (revoked)' : ` (retired at size ${formatNumber(String(limit.treeSize))})`;
  return thumbprint !== signingKid && ' (earlier)';
}

async function witnesses(session: Session): Promise<string> {
  const note = await session.checkpoint();
  if (note === undefined) return 'Unknown';
  const { text, signatures } = readNote(note);
  const names = signatures.map(({ name }) => name).filter((name) => !text.startsWith(`${name}\n`));
  return names.length === 0 ? 'None' : `${names.join(', ')} (as the log says; checking needs their keys)`;
}

async function latestEntries({ pages }: Session, head: Head): Promise<HTMLElement> {
  const tree = readHead(head);
  if (tree.treeSize === 0n)
    return html('p', { class: 'muted' }, 'The log is empty. Entries will appear here as they come.');
  const start = tree.treeSize > LATEST_ENTRIES ? tree.treeSize - LATEST_ENTRIES : 0n;
  const rows = (await pages.verifiedEntries(tree, start, LATEST_ENTRIES)).map((entry, i) => {
    const index = start + BigInt(i);
    return html(
      'li',
      {},
      html(
        'a',
        { href: `#/entries/${index}` },
        formatNumber(index),
        code(new TextDecoder().decode(entry.subarray(0, 400))),
      ),
    );
  });
  return html('ol', { class: 'entries' }, ...rows.reverse());
}

/** Samples signed heads at even steps of size, oldest first. A head that fails to load or to verify is left out. */
async function earlierHeads({ pages, keys }: Session, size: number): Promise<{ size: number; timestamp: number }[]> {
  const bounds = new Set(
    Array.from({ length: CHART_SAMPLES + 1 }, (_, i) => Math.floor((size * i) / CHART_SAMPLES) + 1),
  );
  const samples = await Promise.allSettled(
    [...bounds].map(async (before) => {
      const [claim] = await pages.heads(0, before, 1);
      return { size: Number(claim.treeSize), timestamp: (await keys.check(claim)).timestamp };
    }),
  );
  return samples
    .flatMap((sample) => (sample.status === 'fulfilled' ? sample.value : []))
    .sort((a, b) => a.size - b.size);
}
