// Results go to stdout, and all else to stderr. No text from outside reaches a terminal as a control sequence.
import { once } from 'node:events';
import { printable } from '../errors.js';

/** Waits for a slow reader, so that output never piles up in memory. */
export async function print(...lines: string[]): Promise<void> {
  const text = lines.map((line) => `${printable(line)}\n`).join('');
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

/** One line for each value. The escapes that `print` adds are JSON's own, so the values stay the same. */
export function printJson(...values: unknown[]): Promise<void> {
  return print(...values.map((value) => JSON.stringify(value)));
}

/** Text that a signature covers must stay as it is, unless it goes to a terminal. */
export async function printSigned(text: string): Promise<void> {
  if (process.stdout.isTTY) await print(...text.trimEnd().split('\n'));
  else process.stdout.write(text);
}

export function note(line: string): void {
  process.stderr.write(`${process.stderr.isTTY ? '\r\x1b[K' : ''}${printable(line)}\n`);
}

export function count(number: number, singular: string, plural = `${singular}s`): string {
  return `${number.toLocaleString('en-US')} ${number === 1 ? singular : plural}`;
}
