// Loads better-sqlite3 when the first database is opened, so that whatever needs no database works without it.
// Two versions are optional dependencies, because neither one installs on every Node that Treering supports.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import type BetterSqlite3 from 'better-sqlite3';
import { messageOf, TreeringError } from '../errors.js';

export type Database = BetterSqlite3.Database;
export type Statement<Row = unknown> = BetterSqlite3.Statement<unknown[], Row>;

/** Version 13 carries its binaries. They need Node-API 10, which came in Node 22.14, and crash an older Node. */
const PREBUILT = 'better-sqlite3-13';
/** Version 12 runs on every Node, once its install script has downloaded or compiled a binary for that Node. */
const COMPILED = 'better-sqlite3';
const PACKAGES = Number(process.versions.napi) >= 10 ? [PREBUILT, COMPILED] : [COMPILED];

const require = createRequire(import.meta.url);
let driver: typeof BetterSqlite3 | undefined;

/** Opens or creates a SQLite database. If SQLite itself cannot load, the error says what to run. */
export function openSqlite(path: string, options?: BetterSqlite3.Options): Database {
  driver ??= loadDriver();
  return new driver(path, options);
}

/** Gives the result code of an error from SQLite, such as `SQLITE_BUSY`, and undefined for any other error. */
export function sqliteCodeOf(error: unknown): string | undefined {
  return driver && error instanceof driver.SqliteError ? error.code : undefined;
}

function loadDriver(): typeof BetterSqlite3 {
  let cause: unknown;
  for (const name of PACKAGES) {
    try {
      const candidate: typeof BetterSqlite3 = require(name);
      // The package loads its binary only when it opens a database.
      new candidate(':memory:').close();
      return candidate;
    } catch (error) {
      cause ??= error;
    }
  }
  const reason = messageOf(cause).replace(/(\. Tried:|\nRequire stack:).*/s, '');
  const message = `SQLite cannot load on Node ${process.versions.node} (${reason.replaceAll('\n', ' ')}). ${advice()}`;
  throw new TreeringError('cannot_open', message, { cause });
}

function advice(): string {
  const folders = PACKAGES.map(folderOf);
  if (folders.includes(undefined)) {
    return (
      'npm left out an optional dependency. Install Treering again if it is global, or run this in the project ' +
      'that uses it: npm install --include=optional --ignore-scripts'
    );
  }
  // `npm rebuild` would obey the settings that may have blocked the install script in the first place.
  return `To download or compile it (compiling needs a C++ compiler, make and Python), run: npm run install --prefix "${folders.at(-1)}"`;
}

function folderOf(name: string): string | undefined {
  try {
    return dirname(require.resolve(`${name}/package.json`));
  } catch {
    return undefined;
  }
}
