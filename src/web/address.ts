// The page's addresses. They live in the URL's fragment, which a browser never sends to the server.
import { quote, TreeringError } from '../errors.js';

export interface Address {
  /** The first segment of the path, such as "entries" in `#/entries/5` */
  view: string;
  /** The segments that follow it */
  parts: string[];
  query: Record<string, string>;
}

/** A `+` in the query stays a plus sign, so that a link to the version 1.0.0+build can be typed by hand. */
export function readAddress(fragment: string): Address {
  const [path, query = ''] = splitAtFirst('?', fragment);
  const [view = '', ...parts] = path.split('/').slice(1).filter(Boolean);
  const pairs = query
    .split('&')
    .filter(Boolean)
    .map((pair) => splitAtFirst('=', pair).map(decode))
    .map(([name, value]) => {
      if (value !== undefined) return [name, value] as const;
      throw new TreeringError('invalid_argument', `expected a condition such as /name=left-pad, got ${quote(name)}`);
    });
  if (new Map(pairs).size < pairs.length)
    throw new TreeringError('invalid_argument', 'the address gives two values for one field');
  return { view, parts, query: Object.fromEntries(pairs) };
}

/** @example addressOf('lookup', { '/name': '@acme/app' }); // '#/lookup?/name=@acme/app' */
export function addressOf(view: string, query: Record<string, string>): string {
  const pairs = Object.entries(query).map((pair) => pair.map(encode).join('='));
  return `#/${view}?${pairs.join('&')}`;
}

/** Opens an address, also if the page is already at it. */
export function go(address: string): void {
  const before = location.hash;
  location.hash = address;
  if (location.hash === before) dispatchEvent(new Event('hashchange'));
}

function splitAtFirst(separator: string, text: string): string[] {
  const at = text.indexOf(separator);
  return at < 0 ? [text] : [text.slice(0, at), text.slice(at + 1)];
}

function encode(text: string): string {
  return encodeURIComponent(text).replace(/%2F|%40|%3A/g, decodeURIComponent);
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new TreeringError(
      'invalid_argument',
      `the address is damaged at ${quote(text)}; write a percent sign as %25`,
    );
  }
}
