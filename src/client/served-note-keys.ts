import { isTransient, TreeringError } from '../errors.js';
import { Fields } from '../formats/hcs27/fields.js';
import type { Transport } from './transport.js';

/** Fetches the C2SP verifier keys that a Treering log shows, one a line. Only the log itself vouches for them. */
export async function servedNoteKeys(transport: Transport): Promise<string> {
  const info = await transport.json('v1/info').catch((error) => {
    if (!(error instanceof TreeringError) || isTransient(error)) throw error;
    throw new TreeringError(
      'invalid_argument',
      `this log does not show its key (${error.message}); give --vkey or --policy`,
    );
  });
  const keys = new Fields(info, 'the answer').list('noteKeys', 100);
  return keys.filter((key) => typeof key === 'string' && /^\S+$/.test(key)).join('\n');
}
