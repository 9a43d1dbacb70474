// Hands over the files behind a verdict, with the command that checks them without this page or this log.

import { encodeUtf8 } from '../formats/json/text.js';
import { card, code, download, html, jsonLine, note, quietButton } from './dom.js';
import type { Session } from './session.js';

const KEYS_FILE = 'keys.json';

/** The text of each file by its name. The first is the proof. A function gives the text as it is at the time of the click. */
type Files = Record<string, string | (() => string)>;

/** `flags` follow `treering verify PROOF --keys keys.json`. They are undefined if no command line can carry them. */
export async function offlineCard(session: Session, files: Files, flags: string[] | undefined): Promise<HTMLElement> {
  const all: Files = { ...files, [KEYS_FILE]: jsonLine(await session.keys.jwks()) };
  const rows = Object.entries(all).map(([name, content]) => {
    const text = typeof content === 'string' ? () => content : content;
    const save = quietButton('Download', () => download(name, text()));
    save.ariaLabel = `Download ${name}`;
    return html('div', { class: 'file' }, code(name), copyButton(name, text), save);
  });
  const words = flags && ['treering', 'verify', Object.keys(files)[0], '--keys', KEYS_FILE, ...flags];
  return card(
    'Verify it offline',
    ...rows,
    words ? commandLine(words.map(shellWord)) : note('A command line cannot carry these conditions.'),
    note(
      'This browser got these keys from the log. To be independent of the log, get them from a source that you trust.',
    ),
  );
}

function commandLine(words: string[]): HTMLElement {
  // Each word has an element of its own, so that no line ends inside a flag.
  const text = html('pre', { class: 'command' }, ...words.flatMap((word, i) => [i > 0 && ' ', html('span', {}, word)]));
  return html(
    'div',
    { class: 'file' },
    text,
    copyButton('the command', () => words.join(' ')),
  );
}

export function copyButton(what: string, text: () => string, label = 'Copy'): HTMLElement {
  const button = quietButton(label, async () => {
    button.textContent = await navigator.clipboard.writeText(text()).then(
      () => 'Copied',
      () => 'Not allowed',
    );
    setTimeout(() => button.replaceChildren(label), 2000);
  });
  button.ariaLabel = `Copy ${what}`;
  button.ariaLive = 'polite';
  return button;
}

/**
 * Quotes a word for bash and zsh. A link can put any text into a lookup's conditions, and so into its command. Unusual
 * characters are written as bytes in `$'…'`, so that the command is one visible line and is harmless in other shells too.
 */
function shellWord(word: string): string {
  if (/^[\w@%+:,./-][\w@%+=:,./-]*$/.test(word)) return word;
  if (/^[\p{L}\p{N}_@%+=:,./ ~*-]+$/u.test(word)) return `'${word}'`;
  const spelled = Array.from(encodeUtf8(word), (byte) => {
    const character = String.fromCharCode(byte);
    return /[\w@%+=:,./ -]/.test(character) ? character : `\\${byte.toString(8).padStart(3, '0')}`;
  });
  return `$'${spelled.join('')}'`;
}
