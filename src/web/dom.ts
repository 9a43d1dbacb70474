// Builds the page from DOM nodes. No string is ever parsed as markup, so an entry cannot inject any.
import { messageOf, printable, TreeringError, VerificationError } from '../errors.js';

export type Child = Node | string | undefined | false;
type Attributes = Record<string, string | number>;

const UNPROVED_ABSENCE = "That is the log's word. Only a lookup in an index can prove that something is absent.";

function populate<E extends Element>(element: E, attributes: Attributes, children: Child[]): E {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children.filter((child) => child !== undefined && child !== false));
  return element;
}

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return populate(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Attributes, ...children: Child[]): SVGElement {
  return populate(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

export function card(title: string, ...children: Child[]): HTMLElement {
  return html('section', { class: 'card' }, html('h2', {}, title), ...children);
}

/** A pair whose value is absent is left out. */
export function definitionList(...pairs: [name: string, value: Child][]): HTMLElement {
  const shown = pairs.filter(([, value]) => value !== undefined && value !== false);
  return html('dl', {}, ...shown.flatMap(([name, value]) => [html('dt', {}, name), html('dd', {}, value)]));
}

export function note(...children: Child[]): HTMLElement {
  return html('p', { class: 'muted' }, ...children);
}

export function link(href: string, ...children: Child[]): HTMLElement {
  return html('a', { href }, ...children);
}

export function entryLink(index: string | bigint, prefix = ''): HTMLElement {
  return link(`#/entries/${index}`, prefix + formatNumber(index));
}

/** A row of links or buttons. */
export function actions(...children: Child[]): HTMLElement {
  return html('div', { class: 'actions' }, ...children);
}

/**
 * In a row with fewer cells than there are headings, the second cell stretches. A narrow screen shows each row as a
 * block, with a label before each cell.
 */
export function table(headings: string[], rows: Child[][]): HTMLElement {
  const labels = headings.map(printable);
  const rowOf = (cells: Child[]): HTMLElement => {
    const missing = labels.length - cells.length;
    const attributesOf = (i: number): Attributes =>
      missing > 0 && i === 1 ? { colspan: missing + 1 } : { 'data-label': labels[i > 1 ? i + missing : i] };
    return html('tr', {}, ...cells.map((cell, i) => html('td', attributesOf(i), cell)));
  };
  const head = html('thead', {}, html('tr', {}, ...labels.map((label) => html('th', { scope: 'col' }, label))));
  return html('div', { class: 'table' }, html('table', {}, head, html('tbody', {}, ...rows.map(rowOf))));
}

/** Holds the place of something that is still being fetched, and shows `otherwise` if that fails. */
export function later(content: Promise<Child>, otherwise: (error: unknown) => Child): HTMLElement {
  const place = html('span', { class: 'muted waiting' }, '…');
  content.catch(otherwise).then((child) => place.replaceWith(child || ''));
  return place;
}

export function code(text: string): HTMLElement {
  return html('code', {}, printable(text));
}

/** Indents the exact text that was hashed. Parsing it instead would hide a repeated key and reorder others. */
export function jsonBlock(text: string): HTMLElement {
  let depth = 0;
  const newline = (): string => `\n${'  '.repeat(Math.max(0, Math.min(depth, 20)))}`;
  const indented = printable(text).replace(/"(?:[^"\\]|\\.)*"|\{\}|\[\]|[{}[\],:]/g, (token) => {
    if (token.length > 1) return token;
    depth += '{['.includes(token) ? 1 : '}]'.includes(token) ? -1 : 0;
    return token === ':' ? ': ' : '}]'.includes(token) ? newline() + token : token + newline();
  });
  return html('pre', { tabindex: 0, class: 'json' }, indented);
}

export function form(action: string, submit: () => void, ...children: Child[]): HTMLFormElement {
  const element = html('form', {}, ...children, html('button', {}, action));
  element.addEventListener('submit', (event) => {
    event.preventDefault();
    submit();
  });
  return element;
}

export function quietButton(label: string, click: () => void): HTMLElement {
  const button = html('button', { type: 'button', class: 'quiet' }, label);
  button.addEventListener('click', click);
  return button;
}

export function download(fileName: string, text: string): void {
  const href = URL.createObjectURL(new Blob([text], { type: 'application/json' }));
  html('a', { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}

export function jsonLine(value: unknown): string {
  return `${JSON.stringify(value)}\n`;
}

/**
 * `good` is only for what this browser has verified, and `bad` for what it has shown to be false. A proved absence has
 * its own colour, because someone who drops a tampered file must not be greeted with green.
 */
export type Tone = 'good' | 'absent' | 'bad' | 'unsure';

export function verdict(tone: Tone, title: string, detail: string, ...more: Child[]): HTMLElement {
  return html(
    'div',
    { class: `verdict ${tone}`, role: 'status' },
    html('strong', {}, printable(title)),
    html('p', {}, sentence(detail)),
    ...more,
  );
}

/** A verdict that is small enough for a table. */
export function mark(tone: Tone, text: string): HTMLElement {
  return html('span', { class: `mark ${tone}` }, printable(text));
}

export function errorVerdict(error: unknown): HTMLElement {
  if (error instanceof VerificationError) return verdict('bad', `Failed at step “${error.step}”`, error.message);
  const code = error instanceof TreeringError ? error.code : undefined;
  if (code === 'not_found') return verdict('unsure', 'Not found', messageOf(error), html('p', {}, UNPROVED_ABSENCE));
  return verdict('unsure', code === 'invalid_argument' ? 'Not understood' : 'Cannot tell', messageOf(error));
}

export function errorMark(error: unknown): HTMLElement {
  const isFalse = error instanceof VerificationError;
  return mark(isFalse ? 'bad' : 'unsure', `${isFalse ? 'Failed' : 'Cannot tell'}: ${messageOf(error)}`);
}

function sentence(text: string): string {
  return printable(text)
    .replace(/^./, (first) => first.toUpperCase())
    .replace(/(?<![.?])$/, '.');
}

export function formatNumber(value: string | number | bigint): string {
  return BigInt(value).toLocaleString('en-US');
}

export function formatCount(value: string | number | bigint, singular: string, plural = `${singular}s`): string {
  return `${formatNumber(value)} ${BigInt(value) === 1n ? singular : plural}`;
}

/** @example formatTime(1798000000); // '2026-12-23 04:26:40 UTC' */
export function formatTime(timestamp: number): string {
  return new Date(timestamp * 1000).toISOString().replace('T', ' ').replace('.000Z', ' UTC');
}

export function time(timestamp: number): HTMLElement {
  const datetime = new Date(timestamp * 1000).toISOString();
  return html('time', { datetime, title: formatAge(timestamp) }, formatTime(timestamp));
}

export function formatAge(timestamp: number): string {
  const seconds = Math.round(Date.now() / 1000 - timestamp);
  const [unit, size] = (
    [
      ['day', 86_400],
      ['hour', 3600],
      ['minute', 60],
    ] as const
  ).find(([, each]) => Math.abs(seconds) >= 2 * each) ?? ['second', 1];
  return new Intl.RelativeTimeFormat('en').format(-Math.trunc(seconds / size), unit);
}
