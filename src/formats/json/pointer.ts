/** Spells a path as a JSON Pointer (RFC 6901), such as `/exports/.~1cli` for `['exports', './cli']`. */
export function jsonPointer(path: readonly (string | number)[]): string {
  return path.map((key) => `/${String(key).replaceAll('~', '~0').replaceAll('/', '~1')}`).join('');
}
