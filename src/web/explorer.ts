import { TreeringError } from '../errors.js';
import { errorVerdict, form, html, verdict } from './dom.js';
import { Session } from './session.js';
import { consistency } from './views/consistency.js';
import { entry } from './views/entry.js';
import { overview } from './views/overview.js';
import { searchForm } from './views/search.js';
import { verifyView } from './views/verify.js';
import type { View, ViewContext } from './views/view.js';

const VIEWS = new Map<string, View>([
  ['', overview],
  ['entries', entry],
  ['consistency', consistency],
  ['verify', verifyView],
]);

const main = document.querySelector('main') as HTMLElement;
let session: Session | undefined;
let currentView = new AbortController();

async function route(token?: string): Promise<void> {
  currentView.abort();
  currentView = new AbortController();
  const { signal } = currentView;
  const [name = '', ...parts] = location.hash.split('/').slice(1).filter(Boolean);
  for (const link of document.querySelectorAll('nav a')) {
    link.ariaCurrent = link.getAttribute('href') === `#/${name}` ? 'page' : null;
  }
  const show: ViewContext['show'] = (title, ...children) => {
    if (signal.aborted) return;
    document.title = `${title} · Treering`;
    main.replaceChildren(html('div', {}, html('h1', {}, title), ...children));
  };
  main.replaceChildren(html('p', { class: 'muted' }, 'Checking…'));
  try {
    if (!isSecureContext)
      throw new Error('browsers verify signatures only on HTTPS or on localhost, and this page is on neither');
    if (!session || token) session = new Session(token);
    await (VIEWS.get(name) ?? overview)({ session, parts, signal, show });
  } catch (error) {
    const isLocked = error instanceof TreeringError && error.code === 'unauthorized';
    if (isLocked) askForToken(show, token !== undefined);
    else show('Nothing to show', errorVerdict(error), searchForm());
  }
}

function askForToken(show: ViewContext['show'], wasRefused: boolean): void {
  const input = html('input', { type: 'password', autocomplete: 'off', required: '' });
  const note = html('p', { class: 'muted' }, 'The token goes only to this log, and is kept until you close the tab.');
  const refusal = wasRefused && verdict('unsure', 'Not accepted', 'The token is unknown or revoked.');
  show(
    'This log is private',
    note,
    refusal,
    form('Open', () => route(input.value.trim()), html('label', {}, 'Token', input)),
  );
  input.focus();
}

addEventListener('hashchange', () => {
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  route();
});
route();
