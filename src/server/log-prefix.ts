/** Returns the start of a URL's path that names a log, such as /logs/2027. That of the default log is empty. */
export function prefixOf(url: string): string {
  return /^\/logs\/[^/?]+/.exec(url)?.[0] ?? '';
}
