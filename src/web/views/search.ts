import { toHex } from '../../formats/hcs27/encoding.js';
import { canonicalEntry } from '../../formats/json/entry.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { errorVerdict, form, html, verdict } from '../dom.js';

/** The form that finds an entry. A pasted entry is hashed in the browser, so only its hash goes to the log. */
export function searchForm(): HTMLElement {
  const input = html('input', {
    type: 'search',
    placeholder: 'Index, leaf hash or JSON',
    required: '',
    spellcheck: 'false',
  });
  const problem = html('div');
  function search(): void {
    const text = input.value.trim();
    try {
      const leaf = text.startsWith('{')
        ? toHex(hashLeaf(canonicalEntry(text)))
        : text.replace(/^#|,/g, '').toLowerCase();
      if (/^(\d{1,20}|[\da-f]{64})$/.test(leaf)) location.hash = `#/entries/${leaf}`;
      else
        problem.replaceChildren(
          verdict('unsure', 'Not understood', 'Give an index, a leaf hash of 64 hex digits, or a JSON object.'),
        );
    } catch (error) {
      problem.replaceChildren(errorVerdict(error));
    }
  }
  return html('div', { role: 'search' }, form('Find', search, html('label', {}, 'Find an entry', input)), problem);
}
