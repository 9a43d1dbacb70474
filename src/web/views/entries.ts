import { readSize } from '../../formats/hcs27/encoding.js';
import { type Head, readHead } from '../../formats/hcs27/proofs.js';
import { actions, card, formatNumber, link, note } from '../dom.js';
import { entryTable, PAGE_ROWS } from '../entry-table.js';
import { entriesFrom, issuerOf } from '../log-entries.js';
import { LogRules } from '../log-rules.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

const PAGE = BigInt(PAGE_ROWS);

export const entries: View = async ({ session, query, show }) => {
  const head = await session.latest();
  const size = BigInt(head.treeSize);
  if (size === 0n) return show('Entries', note('The log is empty.'));
  const before = query.before === undefined ? size : readSize(query.before, '"before"');
  const end = before > size ? size : before > 0n ? before : 1n;
  const start = end > PAGE ? end - PAGE : 0n;
  const pager = (): HTMLElement =>
    actions(
      end < size && link('#/entries', 'Newest'),
      end < size && link(`#/entries?before=${end + PAGE}`, '← Newer'),
      start > 0n && link(`#/entries?before=${start}`, 'Older →'),
      start > 0n && link(`#/entries?before=${PAGE}`, 'Oldest'),
    );
  const range = `${formatNumber(start)} to ${formatNumber(end - 1n)}, of ${formatNumber(size)}`;
  show('Entries', pager(), card(`Entries ${range}`, await tableOfRange(session, head, start, end)), pager());
};

/** The entries from `start` and below `end`, proved under a verified head. */
export async function tableOfRange(session: Session, head: Head, start: bigint, end: bigint): Promise<HTMLElement> {
  const [rows, issuer, rules] = await Promise.all([
    entriesFrom(session, readHead(head), start, end),
    issuerOf(session, head),
    // The entries are proved without the rules, and the view of the rules says what is wrong with them.
    LogRules.of(session).catch(() => undefined),
  ]);
  return entryTable(session, rows, { issuer, rules });
}
