// Says what can be looked up in a log: a form for each of its indexes, or how to get one.
import { printable } from '../errors.js';
import type { Index } from '../formats/rules/indexes.js';
import { addressOf, go } from './address.js';
import { card, form, html, note } from './dom.js';

export function indexForms(indexes: readonly Index[], where: Record<string, string> = {}): HTMLElement {
  if (indexes.length === 0) return howToIndex([['/name'], ['/digest/sha256']]);
  const forms = indexes.map((index) => {
    const inputs = index.map(({ pointer }) =>
      html('input', { value: where[pointer] ?? '', required: '', spellcheck: 'false', autocapitalize: 'none' }),
    );
    const submit = (): void =>
      go(addressOf('lookup', Object.fromEntries(index.map(({ pointer }, i) => [pointer, inputs[i].value]))));
    return form('Look up', submit, ...index.map(({ pointer }, i) => html('label', {}, printable(pointer), inputs[i])));
  });
  return card('Indexes', note('A lookup gives a value for each field of one index.'), ...forms);
}

export function howToIndex(indexes: string[][]): HTMLElement {
  return card(
    'How to get an index',
    note(
      "The log's operator adds the fields to the log's rules. The index then covers the older entries too. If the log has rules, start from those that ",
      html('code', {}, 'treering rules show'),
      ' prints, since new rules replace them.',
    ),
    html(
      'pre',
      { class: 'command' },
      `echo '${JSON.stringify({ indexes })}' > rules.json\ntreering rules set rules.json`,
    ),
  );
}
