import { quote, TreeringError } from '../errors.js';

export type Matcher = (entry: unknown) => boolean;

/** Reads `/json/pointer=value` (RFC 6901). A number, a boolean or null matches its JSON spelling. */
export function readMatch(rule: string): Matcher {
  const [, pointer, wanted] = /^(\/(?:[^=~]|~[01])*)=(.*)$/s.exec(rule) ?? [];
  if (!pointer)
    throw new TreeringError('invalid_argument', `expected a match such as /name=left-pad, got ${quote(rule)}`);
  const keys = pointer
    .split('/')
    .slice(1)
    .map((key) => key.replaceAll('~1', '/').replaceAll('~0', '~'));
  return (entry) => {
    let value = entry;
    for (const key of keys) {
      if (typeof value !== 'object' || value === null || !Object.prototype.propertyIsEnumerable.call(value, key))
        return false;
      value = (value as Record<string, unknown>)[key];
    }
    return (typeof value === 'string' ? value : JSON.stringify(value)) === wanted;
  };
}
