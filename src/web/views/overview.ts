import { sleep } from '../../client/transport.js';
import { printable } from '../../errors.js';
import { readNote } from '../../formats/c2sp/note.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import type { Head } from '../../formats/hcs27/proofs.js';
import {
  actions,
  type Child,
  card,
  code,
  definitionList,
  download,
  errorVerdict,
  formatAge,
  formatNumber,
  html,
  jsonLine,
  link,
  note,
  quietButton,
} from '../dom.js';
import { growthChart } from '../drawings.js';
import type { Info } from '../info.js';
import type { Growth } from '../logged-times.js';
import type { Session } from '../session.js';
import { tableOfRange } from './entries.js';
import { standingOf } from './keys.js';
import type { View } from './view.js';

const LATEST_ENTRIES = 10n;
const LATEST_KEYS = 3;
const CHART_SAMPLES = 32;
const UPDATE_MS = 1000;

export const overview: View = async ({ session, signal, show }) => {
  let head = await session.latest();
  const info = await session.info();
  const [summary, chart, list, problem, signed] = [html('div'), html('div'), html('div'), html('div'), html('span')];
  const save = quietButton('Save this head', () => download(`head-${head.treeSize}.json`, jsonLine(head)));
  show(
    info.name ?? decodeHead(head.rootSignature).origin ?? 'A transparency log',
    problem,
    html(
      'div',
      { class: 'columns' },
      card('The log now', summary, actions(save, link('#/consistency', 'Check a saved head'))),
      card('Growth', chart),
    ),
    card('Latest entries', list, actions(link('#/entries', 'All entries'))),
    otherLogs(info),
  );

  const tick = (): void => signed.replaceChildren(formatAge(decodeHead(head.rootSignature).timestamp));
  const clock = setInterval(tick, 1000);
  signal.addEventListener('abort', () => clearInterval(clock));
  let points: Growth[] | undefined;
  let listedSize: string | undefined;
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    try {
      if (!isFirst) head = await session.next(head, signal);
      tick();
      const { treeSize, timestamp } = decodeHead(head.rootSignature);
      summary.replaceChildren(...(await summaryOf(session, head, signed)));
      // Replacing the list would take the focus from someone who is moving through it.
      if (listedSize !== head.treeSize && !list.contains(document.activeElement)) {
        list.replaceChildren(await latestEntries(session, head));
        listedSize = head.treeSize;
      }
      points ??= await earlierGrowth(session, Number(treeSize));
      points.push({ size: Number(treeSize), timestamp });
      const caption = note("The times are in UTC, and are the log's word.");
      chart.replaceChildren(
        ...(treeSize > 0n ? [growthChart(points), caption] : [note('Nothing has been logged yet.')]),
      );
      problem.replaceChildren();
    } catch (error) {
      problem.replaceChildren(errorVerdict(error));
      await sleep(5 * UPDATE_MS, signal);
    }
    await sleep(UPDATE_MS, signal);
  }
};

async function summaryOf(session: Session, head: Head, signed: HTMLElement): Promise<HTMLElement[]> {
  const { treeSize, rootHash } = head;
  const keys = [...(await session.keys.keySet()).values()].slice(-LATEST_KEYS).reverse();
  const lines = keys.map((key) =>
    html('div', {}, code(key.thumbprint), keys.length > 1 && html('div', { class: 'muted' }, standingOf(key, head))),
  );
  const since = session.rememberedSize;
  return [
    html('p', {}, html('span', { class: 'figure' }, formatNumber(treeSize)), treeSize === '1' ? ' entry' : ' entries'),
    definitionList(
      ['Root', code(rootHash)],
      ['Signed', signed],
      [keys.length > 1 ? 'Keys' : 'Key', html('div', {}, ...lines)],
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

async function witnesses(session: Session): Promise<string> {
  const checkpoint = await session.checkpoint();
  if (checkpoint === undefined) return 'Unknown';
  const { text, signatures } = readNote(checkpoint);
  const names = signatures.map(({ name }) => name).filter((name) => !text.startsWith(`${name}\n`));
  return names.length === 0 ? 'None' : `${printable(names.join(', '))} (the log's word; checking needs their keys)`;
}

async function latestEntries(session: Session, head: Head): Promise<HTMLElement> {
  const size = BigInt(head.treeSize);
  if (size === 0n) return note('The log is empty. Entries will appear here as they come.');
  return tableOfRange(session, head, size > LATEST_ENTRIES ? size - LATEST_ENTRIES : 0n, size);
}

function otherLogs({ name, logs }: Info): Child {
  const ownPath = /\/logs\/[^/]+$/.exec(name ?? '')?.[0];
  if (ownPath && location.pathname.endsWith(`${ownPath}/`))
    return card(
      'Other logs',
      note('This is a named log, with keys of its own.'),
      link('../../', "The server's default log"),
    );
  return (
    logs.length > 0 &&
    card(
      'Named logs',
      actions(...logs.map((each) => link(`logs/${each}/`, each))),
      note(
        "Each has its own keys and entries, which a search of this log does not cover. The list is the server's word.",
      ),
    )
  );
}

/** Finds when the log reached each of some evenly spaced sizes. A head that fails to load or to verify is left out. */
async function earlierGrowth({ times }: Session, size: number): Promise<Growth[]> {
  const steps = Array.from({ length: size > 0 ? CHART_SAMPLES + 1 : 0 }, (_, i) => i / CHART_SAMPLES);
  const samples = await Promise.allSettled(times.of([...new Set(steps.map((step) => Math.floor((size - 1) * step)))]));
  return samples.flatMap((sample) => (sample.status === 'fulfilled' && sample.value.size <= size ? sample.value : []));
}
