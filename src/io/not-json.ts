// Says what an input is when it is not JSON at all, where a parser could only name its first character.
import { quote } from '../errors.js';

/** Each separator of a table's columns, with the flags that make Miller read it. */
const SEPARATORS = [
  { separator: '\t', format: 'TSV', flags: '--itsv' },
  { separator: ';', format: 'CSV', flags: "--icsv --ifs ';'" },
  { separator: '|', format: 'CSV', flags: "--icsv --ifs '|'" },
  { separator: ',', format: 'CSV', flags: '--icsv' },
];

/** Describes a table or binary data from the first bytes of an input. Returns undefined for any other text. */
export function describeNonJson(name: string, start: Uint8Array): string | undefined {
  const encoding = start[0] === 0xff && start[1] === 0xfe ? 'utf-16le' : start[0] === 0xfe ? 'utf-16be' : 'utf-8';
  const text = new TextDecoder(encoding).decode(start.subarray(0, 4096)).trim();
  // The parser's own message is better for broken JSON, also in an encoding that is not read.
  if (text === '' || /^[\0\ufffd\s]*[{[]/.test(text)) return;
  if (text.includes('\0')) return 'it is binary data, not JSON';

  const lines = text.split(/[\r\n]+/, 20);
  const unquoted = lines.map((line) => line.replace(/"[^"]*"/g, ''));
  const table =
    SEPARATORS.find(({ separator }) => haveSameColumns(unquoted, separator)) ??
    (/\.[ct]sv(\.gz)?$/i.test(name)
      ? (SEPARATORS.find(({ separator }) => unquoted[0].includes(separator)) ?? SEPARATORS.at(-1))
      : undefined);
  if (!table || /^(\/\/|\/\*|<)|{\s*"/.test(text)) return;
  // Without -S, Miller would make the version 1.10 a number, which RFC 8785 writes as 1.1.
  return (
    `it looks like ${table.format}, not JSON: its first line is ${quote(lines[0])}. ` +
    `Convert each row to a JSON object, for example with Miller: mlr -S ${table.flags} --ojsonl cat FILE`
  );
}

/** Whether most lines, and at least two, have the same number of columns, and more than one. A title or a total may differ. */
function haveSameColumns(lines: string[], separator: string): boolean {
  const widths = lines.map((line) => line.split(separator).length);
  return widths.some(
    (width) => width > 1 && widths.filter((other) => other === width).length > Math.max(1, lines.length / 2),
  );
}
