import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { TreeringError, VerificationError } from '../../errors.js';
import { toBase64 } from '../../formats/hcs27/encoding.js';
import type { Head } from '../../formats/hcs27/proofs.js';
import { renameDurably } from '../../io/files.js';
import { runFolderOf } from '../leaf-index/run-folder.js';
import { DataFolder } from '../open/data-folder.js';
import { type LogOptions, openLog } from '../open/open.js';
import { takeWriterSlot } from '../open/writer-slot.js';

/**
 * Makes a new log of canonical entries, in their order and with their duplicates. It is built in a draft folder, and
 * appears only when it is whole and, if a root is expected, has that root.
 */
export async function importLog(
  options: Pick<LogOptions, 'data' | 'origin' | 'key' | 'signer' | 'noteSigner'>,
  batches: AsyncIterable<Uint8Array[]>,
  expectedRoot?: Uint8Array,
  progress?: (entries: number) => void,
): Promise<Head> {
  const folder = new DataFolder(options.data);
  const draft = new DataFolder(join(folder.path, 'importing'));
  const discard = (path: string): void => rmSync(path, { recursive: true, force: true });
  const { release } = takeWriterSlot(folder);
  try {
    if (existsSync(folder.database) || !folder.keys.isEmpty) {
      throw new TreeringError('invalid_argument', `${folder.path} holds a log already; an import starts a new one`);
    }
    discard(draft.path);
    const log = await openLog({ ...options, data: draft.path, keepsDuplicates: true });
    try {
      let imported = 0;
      for await (const batch of batches) {
        await log.submit(batch);
        imported += batch.length;
        progress?.(imported);
      }
    } finally {
      await log.close();
    }
    const head = await log.head();
    if (expectedRoot && head.rootHash !== toBase64(expectedRoot)) {
      const roots = `${head.rootHash}, not ${toBase64(expectedRoot)}`;
      throw new VerificationError('root', `the ${head.treeSize} entries give the root ${roots}; no log was made`);
    }
    if (existsSync(`${draft.database}-wal`))
      throw new TreeringError('cannot_open', 'the new database could not be closed; is the disk full?');
    const [builtRuns, runs] = [draft, folder].map(({ path }) => runFolderOf(path, 0));
    discard(runs);
    if (existsSync(builtRuns)) renameDurably(builtRuns, runs);
    // These renames follow the order in open/create.ts, so a crash between them is recovered in the same way.
    discard(`${folder.keys.path}.new`);
    renameDurably(draft.keys.path, `${folder.keys.path}.new`);
    renameDurably(draft.database, folder.database);
    renameDurably(`${folder.keys.path}.new`, folder.keys.path);
    return head;
  } finally {
    discard(draft.path);
    release();
  }
}
