import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { servedNoteKeys } from '../client/served-note-keys.js';
import { readFileFrom } from '../client/tile-files.js';
import type { Transport } from '../client/transport.js';
import { naming, TreeringError } from '../errors.js';
import { type Policy, readPolicy } from '../formats/c2sp/policy.js';
import { writeDurably } from '../io/files.js';
import { fileInput, textOf } from '../io/input.js';
import { withStateFolder } from '../io/state-folder.js';
import { holdsTiledLog } from './copy.js';
import { type UpdateOptions, type UpdateResult, updateMirror } from './update.js';

const PINNED_KEYS_FILE = 'log.vkey';

export interface MirrorLogOptions extends Pick<UpdateOptions, 'entries' | 'progress' | 'grace'> {
  transport: Transport;
  /** The text of a C2SP tlog-policy. Without one, the keys that the log shows on first contact are pinned. */
  policy?: string;
  /** The origin that checkpoints must name. */
  origin?: string;
  /** Is called with the log's verifier keys when they are pinned. */
  onPinned(keys: string): void;
}

/** Locks the folder, and makes or updates a verified copy of a tiled log in it. */
export function mirrorLog(path: string, options: MirrorLogOptions): Promise<UpdateResult> {
  return withStateFolder(path, 'mirror', async (folder) => {
    const policy = await policyFor(folder.path, options);
    return updateMirror(folder, { ...options, read: readFileFrom(options.transport), policy });
  });
}

async function policyFor(folder: string, { transport, policy, origin, onPinned }: MirrorLogOptions): Promise<Policy> {
  if (policy !== undefined) return readPolicy(policy, origin);
  const file = join(folder, PINNED_KEYS_FILE);
  if (existsSync(file)) {
    const pinned = await textOf(fileInput(file));
    return naming(file, () => readPolicy(pinned, origin));
  }
  // Pinning now would put the log's own word in place of the keys that the user brought before.
  if (holdsTiledLog(folder)) {
    throw new TreeringError('invalid_argument', 'this copy was made with --vkey or --policy; give that again');
  }
  const keys = await servedNoteKeys(transport);
  const served = readPolicy(keys, origin);
  writeDurably(file, `${keys}\n`, 0o644);
  onPinned(keys);
  return served;
}
