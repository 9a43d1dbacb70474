import { changesBetween } from '../../audit/rules-changes.js';
import { printable } from '../../errors.js';
import type { JsonObject } from '../../formats/json/parse.js';
import type { Owner } from '../../formats/rules/owners.js';
import {
  type Child,
  card,
  code,
  entryLink,
  errorVerdict,
  formatNumber,
  html,
  jsonBlock,
  jsonLine,
  note,
  table,
  verdict,
} from '../dom.js';
import { loggedTime } from '../entry-table.js';
import { indexForms } from '../index-forms.js';
import { LogRules, type RulesAt } from '../log-rules.js';
import { offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

export const rules: View = async ({ session, show }) => {
  await session.latest();
  const all = await LogRules.of(session);
  const intro = note(
    "A log's rules say which fields can be looked up, who owns which names, and what shape an entry has.",
  );
  if (!all)
    return show(
      'Rules',
      intro,
      verdict('unsure', 'No rules', "The log has no rules. That is the log's word."),
      indexForms([]),
    );
  const { leafIndex, indexes, owners, schema } = all.current;
  const changes = await all.history().then(
    (history) => changesOf(session, history),
    (error) => [errorVerdict(error)],
  );
  show(
    'Rules',
    intro,
    verdict(
      'good',
      'Verified',
      `The log signed these rules, and holds them in entry ${formatNumber(leafIndex)}.`,
      note("That no later rules have replaced them is the log's word."),
    ),
    indexForms(indexes),
    card(
      'Owners',
      owners.length > 0 ? ownerTable(owners) : note('No name has an owner, so no entry needs a signature.'),
    ),
    card('Schema', schema === undefined ? note('Any JSON object may be logged.') : jsonBlock(schema)),
    card('Changes', ...changes),
    await offlineCard(session, { [`rules-${leafIndex}.json`]: jsonLine(all.answer) }, []),
  );
};

function ownerTable(owners: Owner[]): HTMLElement {
  const lines = (texts: string[], otherwise: string): Child =>
    texts.length === 0 ? otherwise : html('div', {}, ...texts.map((text) => html('div', {}, code(text))));
  const rows = owners.map(({ name, conditions, keys }) => [
    code(name),
    lines(
      conditions.map(({ field, value }) => `${field.pointer}=${value}`),
      'Every entry',
    ),
    lines(
      keys.map(({ thumbprint }) => thumbprint),
      'None, so nobody can add these entries',
    ),
  ]);
  return table(['Owner', 'Owns', 'Keys'], rows);
}

function changesOf({ times }: Session, history: RulesAt[]): Child[] {
  const logged = times.of(history.map(({ leafIndex }) => Number(leafIndex)));
  const rows = history.map(({ leafIndex, json }, i) => {
    const changes = i > 0 && changesBetween(history[i - 1].json as JsonObject, json as JsonObject).join('; ');
    const text =
      changes === false ? 'The earliest rules that the log lists' : changes || 'The order of the owners changed';
    return [entryLink(leafIndex), loggedTime(logged[i]), printable(text)];
  });
  return [
    table(['Entry', 'Logged', 'Change'], rows.reverse()),
    note(
      'Each of these is signed by the log and proved to be in it. The log lists its latest 16, and that it leaves none out is its word. ',
      code('treering audit'),
      ' reads every entry, and so misses none.',
    ),
  ];
}
