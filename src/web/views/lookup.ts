import type { JsonObject } from '../../formats/json/parse.js';
import { describeIndexes } from '../../formats/rules/indexes.js';
import type { LookupEntry } from '../../formats/rules/lookup.js';
import { isIndexed, type Question, readQuestion } from '../../formats/rules/question.js';
import type { KeyHistory } from '../../verify/lookup.js';
import { actions, card, errorVerdict, formatNumber, html, jsonLine, quietButton, verdict } from '../dom.js';
import { entryTable, PAGE_ROWS } from '../entry-table.js';
import { indexForms } from '../index-forms.js';
import { LogRules } from '../log-rules.js';
import { lookupVerdict } from '../lookup-verdict.js';
import { copyButton, offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

export const lookup: View = async ({ session, query, show }) => {
  const head = await session.latest();
  const rules = await LogRules.of(session);
  const indexes = rules?.current.indexes ?? [];
  if (Object.keys(query).length === 0) return show('Look up', indexForms(indexes));
  const question = readQuestion(query);
  const title = Object.values(query).join(' ');
  if (!isIndexed(question, indexes)) {
    const detail = `The log shows no index of exactly the fields ${describeIndexes([question.index])}, so this page cannot tell whether it has such an entry.`;
    return show(title, verdict('unsure', 'This cannot be looked up here', detail), indexForms(indexes, query));
  }

  // The verdict says how old the answer is, so none is refused for its age. A frozen log has only old ones.
  const { history, entries } = await session.lookups.recent(question, { maxAge: 0 }, 0n);
  const files = { 'lookup.json': () => jsonLine(history.answerWith(entries)) };
  show(
    title,
    lookupVerdict([{ question, history }], head),
    history.count > 0n && (await historyCard(session, question, history, entries, rules)),
    actions(copyButton('the link', () => location.href, 'Copy the link')),
    html(
      'div',
      { class: 'columns' },
      await offlineCard(session, files, whereFlags(question)),
      indexForms(indexes, query),
    ),
  );
};

/** Shows the newest entries, and more on demand. Older pages are verified, and then added to `entries`. */
async function historyCard(
  session: Session,
  { index }: Question,
  history: KeyHistory,
  entries: LookupEntry[],
  rules: LogRules | undefined,
): Promise<HTMLElement> {
  const [list, progress, problem] = [html('div'), html('span', { class: 'muted', role: 'status' }), html('div')];
  let shown = 0;
  let isBusy = false;
  const more = quietButton('Show older entries', async () => {
    if (isBusy) return;
    isBusy = true;
    problem.replaceChildren();
    await showMore().catch((error) => problem.replaceChildren(errorVerdict(error)));
    isBusy = false;
  });

  async function showMore(): Promise<void> {
    if (shown === entries.length) entries.push(...(await session.lookups.older(history)));
    const rows = entries.slice(0, shown + PAGE_ROWS).map(({ leafIndex, entry }) => ({
      leafIndex: BigInt(leafIndex),
      entry: entry as JsonObject,
      text: JSON.stringify(entry),
    }));
    list.replaceChildren(await entryTable(session, rows, { issuer: history.proved.log, rules, asked: index }));
    const isLast = BigInt(rows.length) === history.count;
    // The button is about to vanish, so the keyboard goes on from the first new row.
    if (isLast && shown > 0) list.querySelectorAll('a')[shown].focus();
    shown = rows.length;
    more.hidden = isLast;
    progress.textContent = isLast
      ? ''
      : `The newest ${formatNumber(shown)} of ${formatNumber(history.count)} are shown.`;
  }

  await showMore();
  return card('History, newest first', list, !more.hidden && actions(more, progress), problem);
}

/** No argument of a program can hold a NUL, and `--where` ends the field at the first "=". */
function whereFlags({ where }: Question): string[] | undefined {
  const conditions = Object.entries(where);
  if (conditions.some(([field, value]) => field.includes('=') || `${field}${value}`.includes('\0'))) return;
  return conditions.flatMap(([field, value]) => ['--where', `${field}=${value}`]);
}
