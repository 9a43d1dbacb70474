import { printable, TreeringError } from '../errors.js';
import { readAddress } from './address.js';
import { errorVerdict, form, html, note, verdict } from './dom.js';
import { SearchBar } from './search-bar.js';
import { Session } from './session.js';
import { consistency } from './views/consistency.js';
import { entries } from './views/entries.js';
import { entry } from './views/entry.js';
import { heads } from './views/heads.js';
import { keys } from './views/keys.js';
import { lookup } from './views/lookup.js';
import { overview } from './views/overview.js';
import { rules } from './views/rules.js';
import { search } from './views/search.js';
import { verifyView } from './views/verify.js';
import type { View, ViewContext } from './views/view.js';

const VIEWS = new Map<string, View>([
  ['', overview],
  ['search', search],
  ['lookup', lookup],
  ['entries', (context) => (context.parts.length > 0 ? entry(context) : entries(context))],
  ['heads', heads],
  ['rules', rules],
  ['keys', keys],
  ['consistency', consistency],
  ['verify', verifyView],
]);

/** These views take dropped files themselves, and a file that misses their inputs must not be looked up. */
const VIEWS_WITHOUT_SEARCH = ['consistency', 'verify'];

const main = document.querySelector('main') as HTMLElement;
const logName = document.getElementById('log-name') as HTMLElement;
const searchBar = new SearchBar();
let session: Session | undefined;
let currentView = new AbortController();

async function route(token?: string): Promise<void> {
  currentView.abort();
  currentView = new AbortController();
  const { signal } = currentView;
  const show: ViewContext['show'] = (title, ...children) => {
    if (signal.aborted) return;
    logName.textContent = printable(session?.name ?? '');
    document.title = `${[...new Set([printable(title), logName.textContent])].filter(Boolean).join(' · ')} · Treering`;
    main.replaceChildren(html('div', {}, html('h1', {}, printable(title)), ...children));
  };
  main.replaceChildren(html('p', { class: 'muted waiting', role: 'status' }, 'Checking…'));
  searchBar.reset();
  try {
    const { view, parts, query } = readAddress(location.hash);
    for (const link of document.querySelectorAll('nav a')) {
      link.ariaCurrent = link.getAttribute('href') === `#/${view}` ? 'page' : null;
    }
    searchBar.element.hidden = VIEWS_WITHOUT_SEARCH.includes(view);
    if (!isSecureContext)
      throw new Error('browsers verify signatures only on HTTPS or on localhost, and this page is on neither');
    if (!session || token) session = new Session(token);
    // A proof of any log can be verified here, so that view asks this log for nothing.
    if (view !== 'verify' && session.name === undefined) await session.info();
    await (VIEWS.get(view) ?? overview)({ session, parts, query, signal, show });
  } catch (error) {
    if (signal.aborted) return;
    const isLocked = error instanceof TreeringError && error.code === 'unauthorized';
    if (isLocked) askForToken(show, token !== undefined);
    else show('Nothing to show', errorVerdict(error));
  }
}

function askForToken(show: ViewContext['show'], wasRefused: boolean): void {
  const input = html('input', {
    type: 'password',
    autocomplete: 'off',
    required: '',
    pattern: '\\s*[!-~]+\\s*',
    title: 'A token has no spaces, and only ASCII characters.',
  });
  searchBar.element.hidden = true;
  show(
    'This log is private',
    note('The token goes only to this log, and is kept until you close the tab.'),
    wasRefused && verdict('unsure', 'Not accepted', 'The token is unknown or revoked, or it is that of another log.'),
    form('Open', () => route(input.value.trim()), html('label', {}, 'Token', input)),
  );
  input.focus();
}

main.before(searchBar.element);
addEventListener('hashchange', () => {
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  route();
});
route();
