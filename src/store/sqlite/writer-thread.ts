// Runs on a thread of its own, so that the server goes on reading requests while SQLite writes and syncs.
import { parentPort } from 'node:worker_threads';
import { messageOf } from '../../errors.js';
import type { Database } from '../../io/sqlite.js';
import { WalFiles } from '../../io/wal-files.js';
import { type Commit, NOTICES_FORMAT, NOTICES_RECORD, type StoredTile, unpack } from '../store.js';
import { openDatabase, tileId, tryToEnterWal } from './schema.js';

export interface Writes {
  commit(commit: Commit): void;
  replaceTiles(tiles: StoredTile[]): void;
  swapRecord(swap: { name: string; expected: string | undefined; value: string | undefined }): boolean;
}

/** `open` has no reply. If it fails, the thread ends. After `close`, the thread can open another database. */
export type WriteRequest = { open: string } | { name: keyof Writes; argument: unknown } | 'close';
export type WriteReply = { result: unknown } | { error: string };

interface Connection {
  answer(name: keyof Writes, argument: unknown): WriteReply;
  close(): void;
}

function writesTo(database: Database): Writes {
  const selectSize = database.prepare('SELECT max(tree_size) FROM heads').pluck();
  const insertEntry = database.prepare('INSERT INTO entries VALUES (?, ?)');
  const putTile = database.prepare(
    'INSERT INTO tiles VALUES (?, ?) ON CONFLICT DO UPDATE SET hashes = excluded.hashes',
  );
  const putHead = database.prepare(
    'INSERT INTO heads VALUES (?, ?, NULL) ON CONFLICT DO UPDATE SET latest_signature = excluded.signature',
  );
  const selectRecord = database.prepare('SELECT value FROM records WHERE name = ?').pluck();
  const putRecord = database.prepare('INSERT OR REPLACE INTO records VALUES (?, ?)');
  const deleteRecord = database.prepare('DELETE FROM records WHERE name = ?');

  const writes: Writes = {
    commit({ previousSize, entries, tiles, head, earlierHeads = [], notices }) {
      const size = selectSize.get();
      if (size !== previousSize) throw new Error(`expected to extend size ${previousSize}, but the store has ${size}`);
      let index = previousSize;
      for (const entry of unpack(entries)) insertEntry.run(index++, entry);
      writes.replaceTiles(tiles);
      for (const { treeSize, signature } of [...earlierHeads, head]) putHead.run(treeSize, signature);
      if (notices === undefined) return;
      putRecord.run(NOTICES_RECORD, notices);
      database.pragma(`user_version = ${NOTICES_FORMAT}`);
    },

    replaceTiles(tiles) {
      for (const { tier, index, hashes } of tiles) putTile.run(tileId(tier, index), hashes);
    },

    swapRecord({ name, expected, value }) {
      if (selectRecord.get(name) !== expected) return false;
      if (value === undefined) deleteRecord.run(name);
      else putRecord.run(name, value);
      return true;
    },
  };

  return writes;
}

function connect(path: string): Connection {
  const database = openDatabase(path, 'write');
  /** `files` is undefined for as long as another process keeps the database out of WAL mode. */
  let files = tryToEnterWal(database) ? new WalFiles(database) : undefined;
  // A long reader, such as a backup, makes the WAL grow. This gives the space back afterwards.
  database.pragma(`journal_size_limit = ${64 * 1024 * 1024}`);
  const writes = writesTo(database);
  const inTransaction = database.transaction((name: keyof Writes, argument: unknown) =>
    writes[name](argument as never),
  ).immediate;

  /** Waits up to a second for other processes to stop reading, if they keep the database out of WAL mode. */
  function filesInWalMode(): WalFiles {
    for (let tries = 0; !files; tries++) {
      if (tries === 50) throw new Error(`another process is reading ${path}; writes begin once it has finished`);
      if (tryToEnterWal(database)) files = new WalFiles(database);
      else Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
    }
    return files;
  }

  function answer(name: keyof Writes, argument: unknown): WriteReply {
    try {
      return { result: filesInWalMode().guard(() => inTransaction(name, argument)) };
    } catch (error) {
      return { error: messageOf(error) };
    }
  }

  function close(): void {
    files?.close();
    try {
      // Leaving WAL mode makes log.db whole by itself, and readable from a read-only disk.
      database.pragma('busy_timeout = 0');
      database.pragma('journal_mode = DELETE');
    } catch {
      // Another process has it open, or the disk is full. The WAL stays, and the next to open it takes it over.
      database.pragma('wal_checkpoint(PASSIVE)');
    } finally {
      database.close();
    }
  }

  return { answer, close };
}

let connection: Connection;

parentPort?.on('message', (request: WriteRequest) => {
  if (request === 'close') parentPort?.postMessage({ result: connection.close() } satisfies WriteReply);
  else if ('open' in request) connection = connect(request.open);
  else parentPort?.postMessage(connection.answer(request.name, request.argument));
});
