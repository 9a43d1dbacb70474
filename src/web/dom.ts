// Builds the page from DOM nodes. No string is ever parsed as markup, so an entry cannot inject any.
import { messageOf, printable, TreeringError, VerificationError } from '../errors.js';

export type Child = Node | string | undefined | false;
type Attributes = Record<string, string | number>;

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

export function definitionList(...pairs: [name: string, value: Child][]): HTMLElement {
  return html('dl', {}, ...pairs.flatMap(([name, value]) => [html('dt', {}, name), html('dd', {}, value)]));
}

export function code(text: string): HTMLElement {
  return html('code', {}, printable(text));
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

export function saveButton(label: string, fileName: string, value: unknown): HTMLElement {
  return quietButton(label, () => {
    const href = URL.createObjectURL(new Blob([`${JSON.stringify(value)}\n`], { type: 'application/json' }));
    html('a', { href, download: fileName }).click();
    setTimeout(() => URL.revokeObjectURL(href), 10_000);
  });
}

export function verdict(tone: 'good' | 'bad' | 'unsure', title: string, detail: string, ...more: Child[]): HTMLElement {
  const sentence = printable(detail).replace(/^./, (first) => first.toUpperCase());
  return html(
    'div',
    { class: `verdict ${tone}`, role: 'status' },
    html('strong', {}, title),
    html('p', {}, sentence),
    ...more,
  );
}

export function errorVerdict(error: unknown): HTMLElement {
  if (error instanceof VerificationError) return verdict('bad', `Failed at step “${error.step}”`, error.message);
  return verdict(
    'unsure',
    error instanceof TreeringError && error.code === 'not_found' ? 'Not found' : 'Cannot tell',
    messageOf(error),
  );
}

export function formatNumber(value: string | number | bigint): string {
  return BigInt(value).toLocaleString('en-US');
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
