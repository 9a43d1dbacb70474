// Reads one column of digests from a CSV or a like table. Every row below the header must have its digest.
import { pipeline } from 'node:stream/promises';
import { CsvError, type Options, parse } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { quote, TreeringError } from '../errors.js';
import {
  badLine,
  describeNonDigest,
  digestIn,
  isBlank,
  LONG_HEX,
  NAMES_DIGEST,
  NAMES_OTHER_ALGORITHM,
  NAMES_SHA256,
} from './digest-text.js';

const DELIMITERS = [',', ';', '\t', '|'];
const MAX_ROW_BYTES = 1024 * 1024;
const NAMES_ALGORITHM_COLUMN = /^((hash|checksum|digest)[-_ ]?)?algo(rithm)?$/i;
/** What exports write for a missing value. A row that has it in place of a digest is no header. */
const MISSING_VALUE = /^(#?n\/?a|nan|null|none|missing|error|unknown|tbd|todo)?$/i;

interface Row {
  cells: string[];
  /** The line on which the row ends. */
  line: number;
  /** Whether the row starts with a "#" outside quotes, as a comment does. */
  isMarked: boolean;
}

export interface TableLayout {
  delimiter: string;
  header: Row | undefined;
  /** The index of the column of digests. */
  column: number;
}

/** Tools such as hashdeep do not quote their cells, so stray quotes and extra cells are let through to `digestOf`. */
function parserOptions(delimiter: string, take: (row: Row) => void): Options {
  return {
    delimiter,
    record_delimiter: '\n',
    ltrim: delimiter !== '\t',
    relax_quotes: true,
    relax_column_count: true,
    max_record_size: MAX_ROW_BYTES,
    raw: true,
    on_record(parsed, { lines }) {
      const { record, raw } = parsed as unknown as { record: string[]; raw: string };
      const cells = record.map((cell) => cell.trim());
      if (!cells.every(isBlank)) take({ cells, line: lines, isMarked: raw.trimStart().startsWith('#') });
      return null;
    },
  };
}

/**
 * Finds the layout of a table from its first lines, or returns undefined if they are no table of digests. `wanted` is
 * the name or the number of a column.
 */
export function findLayout(start: string, wanted: string | undefined): TableLayout | undefined {
  const tables = DELIMITERS.flatMap((delimiter) => {
    const rows: Row[] = [];
    // `start` may end inside a row. Any real error is met again when the table is read.
    parseWhole(start, { ...parserOptions(delimiter, (row) => rows.push(row)), skip_records_with_error: true });
    const at = rows.findIndex(({ cells, isMarked }) => !isMarked && cells.some((cell) => digestIn(cell, true)));
    return at < 0 ? [] : { delimiter, above: rows.slice(0, at), first: rows[at] };
  });
  const [table] = tables.sort((a, b) => a.first.line - b.first.line || b.first.cells.length - a.first.cells.length);
  if (!table || (table.first.cells.length === 1 && wanted === undefined)) return;
  const header = findHeader(table.above, table.first, wanted);
  return { delimiter: table.delimiter, header, column: findColumn(header, table.first, wanted) };
}

/** Picks the header among the rows above the `first` that has a digest. The others are titles, or rows that lack one. */
function findHeader(above: Row[], first: Row, wanted: string | undefined): Row | undefined {
  const damaged = above.findIndex(({ cells, isMarked }) => !isMarked && cells.some((cell) => LONG_HEX.test(cell)));
  const rows = (damaged < 0 ? above : above.slice(0, damaged)).filter(({ cells }) => !LONG_HEX.test(cells.join()));
  const asked = rows.find(({ cells }) => cells.some((cell) => cell.toLowerCase() === wanted?.toLowerCase()));
  if (asked && !/^\d+$/.test(wanted ?? '')) return asked;

  const filled = ({ cells }: Row): number => cells.filter((cell) => cell !== '').length;
  const namesIn = ({ cells }: Row): string[] => cells.filter((_, i) => digestIn(first.cells[i] ?? '', true));
  const isName = (name: string): boolean => /\p{L}/u.test(name) && !MISSING_VALUE.test(name);
  // A title fills one cell. So does the header of a table that has only an unnamed index beside its digests.
  const candidates = rows.filter(
    (row) => (filled(row) > 1 || row.cells[0] === '' || filled(first) === 1) && namesIn(row).some(isName),
  );
  const named = candidates.filter((row) => namesIn(row).some((name) => NAMES_DIGEST.test(name)));
  const plain = ({ isMarked }: Row): boolean => !isMarked;
  return (
    named.find(plain) ?? candidates.find(plain) ?? named.findLast(({ cells }) => cells.length === first.cells.length)
  );
}

function findColumn(header: Row | undefined, first: Row, wanted: string | undefined): number {
  const names = header?.cells ?? [];
  if (wanted !== undefined) {
    const named = names.findIndex((name) => name.toLowerCase() === wanted.toLowerCase());
    const column = named < 0 && /^\d+$/.test(wanted) ? Number(wanted) - 1 : named;
    if (column >= 0 && column < first.cells.length) return column;
    throw badLine((header ?? first).line, `the table has no column ${quote(wanted)}`);
  }
  const columns = first.cells.flatMap((cell, i) => (digestIn(cell, true) ? i : []));
  // An empty cell counts too, or a row that lacks its digest would turn the choice to a column of ids.
  const sha256 = names.flatMap((name, i) =>
    NAMES_SHA256.test(name) && (columns.includes(i) || !first.cells[i]) ? i : [],
  );
  const choices = sha256.length > 0 ? sha256 : columns;
  const listed = choices.map((i) => columnName(header, i)).join(' and ');
  if (choices.length > 1)
    throw badLine(first.line, `the columns ${listed} could hold the digests; choose one with --column`);
  if (sha256.length === 0 && NAMES_OTHER_ALGORITHM.test(names[choices[0]] ?? ''))
    throw badLine(
      first.line,
      `the column ${listed} is named after another algorithm; if it holds SHA-256, name it with --column`,
    );
  return choices[0];
}

function columnName(header: Row | undefined, column: number): string {
  return header?.cells[column] ? quote(header.cells[column]) : String(column + 1);
}

export function describeLayout({ header, column }: TableLayout): string {
  return `reading the column ${columnName(header, column)}${header ? `, below the header in line ${header.line}` : ''}`;
}

/** Calls `take` with the digest of each row, in hex. The text must have "\n" as its line ends. */
export async function readTable(
  text: AsyncIterable<string>,
  layout: TableLayout,
  take: (hex: string) => void,
): Promise<void> {
  const { delimiter, header, column } = layout;
  const isLabelled = NAMES_SHA256.test(header?.cells[column] ?? '');
  const algorithmColumn = header?.cells.findIndex((name) => NAMES_ALGORITHM_COLUMN.test(name)) ?? -1;

  function digestOf({ cells, line, isMarked }: Row): string | undefined {
    const swallowed = cells.flatMap((cell) => cell.split('\n').slice(1));
    if (swallowed.some((inner) => digestIn(inner.split(delimiter)[column] ?? '')))
      throw badLine(line, 'a quote that opens on an earlier line hides a row with a digest');
    const digest = digestIn(cells[column] ?? '', isLabelled);
    if (isMarked && digest)
      throw badLine(line, 'it may be a comment or a row; delete it, or put its first cell in quotes');
    if (isMarked || line <= (header?.line ?? 0)) return;
    if (!digest) {
      // Tables that were joined repeat their header.
      if (cells.join() === header?.cells.join()) return;
      const problem = cells[column]
        ? describeNonDigest(cells[column])
        : 'this row has no digest; add it, or delete the row';
      throw badLine(line, `in the column ${columnName(header, column)}, ${problem}`);
    }
    const algorithm = cells[algorithmColumn];
    if (algorithm && !NAMES_SHA256.test(algorithm))
      throw badLine(line, `its algorithm is ${quote(algorithm)}, and a batch takes only SHA-256 digests`);
    // An unquoted delimiter in a name moves the later cells, which matters only if another digest can move in.
    if (header && cells.length > header.cells.length && cells.filter((cell) => digestIn(cell, true)).length > 1)
      throw badLine(
        line,
        `it has ${cells.length} cells and the header has ${header.cells.length}, so its digest is in doubt`,
      );
    return digest;
  }

  const parser = parse(
    parserOptions(delimiter, (row) => {
      const digest = digestOf(row);
      if (digest) take(digest);
    }),
  );
  await pipeline(text, parser.resume()).catch((error) => {
    throw error instanceof CsvError
      ? new TreeringError('invalid_argument', `the table is broken: ${error.message}`)
      : error;
  });
}
