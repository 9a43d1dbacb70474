// A table of entries that are proved to be in the log.
import type { JsonObject } from '../formats/json/parse.js';
import { type Field, valuesOf } from '../formats/rules/fields.js';
import type { NoticeIssuer } from '../formats/rules/notice.js';
import { chooseColumns } from './columns.js';
import { type Child, code, entryLink, errorMark, html, later, mark, note, table, time } from './dom.js';
import { describeNotice, type LogEntry } from './log-entries.js';
import type { LogRules } from './log-rules.js';
import type { Growth } from './logged-times.js';
import type { Session } from './session.js';

export const PAGE_ROWS = 25;
const MAX_VALUE = 60;
const MAX_VALUES = 3;
/** A value up to this length is never broken over two lines. */
const UNBROKEN_VALUE = 20;
const MAX_HEADING = 28;
const HASH = /^([a-z\d]+[:-])?([\da-f]{40,}|[\w+/]{43,}={1,2})$/i;

interface TableOptions {
  issuer: NoticeIssuer;
  rules: LogRules | undefined;
  /** The fields of the lookup that found the entries */
  asked?: readonly Field[];
}

export async function entryTable(
  session: Session,
  entries: LogEntry[],
  { issuer, rules, asked = [] }: TableOptions,
): Promise<HTMLElement> {
  const notices = await Promise.all(entries.map((entry) => describeNotice(entry, issuer)));
  const ordinary = entries.flatMap(({ entry }, i) => (entry && !notices[i] ? [entry] : []));
  const columns = chooseColumns(ordinary, rules?.current.indexes.flat() ?? [], [...asked]);
  const owners = rules?.current.owners.length ? rules : undefined;
  const times = session.times.of(entries.map(({ leafIndex }) => Number(leafIndex)));

  function contentOf({ leafIndex, text, entry }: LogEntry, notice: string | undefined): Child[] {
    // A writer's text is always in a code font, so it cannot pass for one of these notices.
    if (notice) return [html('em', { class: 'muted' }, notice), ...(owners ? [undefined] : [])];
    const values = columns.map((field) => (entry ? valuesOf(field, entry) : []));
    const cells = values.some(({ length }) => length > 0) ? values.map(cellOf) : [summaryOf(entry, text)];
    return owners ? [...cells, entry && ownerMark(owners, leafIndex, entry)] : cells;
  }

  const headings = columns.length > 0 ? columns.map(({ pointer }) => cut(pointer, MAX_HEADING)) : ['Content'];
  const rows = entries.map((entry, i) => [
    entryLink(entry.leafIndex),
    ...contentOf(entry, notices[i]),
    loggedTime(times[i]),
  ]);
  return html(
    'div',
    {},
    table(['Entry', ...headings, ...(owners ? ['Owner'] : []), 'Logged'], rows),
    note(
      "Each entry is proved to be in the log. The times are the log's word.",
      owners && " Signatures are checked against the owners' keys in the log's rules.",
    ),
  );
}

export function loggedTime(growth: Promise<Growth>): HTMLElement {
  return later(
    growth.then(({ timestamp }) => time(timestamp)),
    () => html('span', { class: 'muted' }, 'Unknown'),
  );
}

function ownerMark(rules: LogRules, leafIndex: bigint, entry: JsonObject): HTMLElement {
  const judged = rules.judge(leafIndex, entry);
  return later(
    judged.then((owner) => (owner ? mark(owner.tone, owner.text) : html('span', { class: 'muted' }, 'No owner'))),
    errorMark,
  );
}

/** For an entry that has none of the table's fields, shows the most telling of its own. */
function summaryOf(entry: JsonObject | undefined, text: string): HTMLElement {
  const fields = entry ? chooseColumns([entry], []) : [];
  const pairs = fields.map((field) => `${field.pointer}=${JSON.stringify(valuesOf(field, entry)[0])}`);
  return code(pairs.map((pair) => cut(pair, MAX_VALUE)).join(' ') || cut(text, 2 * MAX_VALUE));
}

function cellOf(values: string[]): Child {
  const shown = values.slice(0, MAX_VALUES).map((value) => cut(value, HASH.test(value) ? 13 : MAX_VALUE));
  if (values.length === 0) return;
  const cell = code([...shown, ...(values.length > MAX_VALUES ? ['…'] : [])].join(', '));
  cell.classList.toggle('short', (cell.textContent ?? '').length <= UNBROKEN_VALUE);
  return cell;
}

function cut(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(/\p{Cs}$/u, '')}…` : text;
}
