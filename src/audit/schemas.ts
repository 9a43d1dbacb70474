import { z } from 'zod';
import { BASE64_HASH, DECIMAL } from '../formats/hcs27/encoding.js';

export const StoredHash = z.string().regex(BASE64_HASH);

export const StoredHead = z.object({
  treeSize: z.string().regex(DECIMAL),
  rootHash: StoredHash,
  rootSignature: z.string(),
  treeVersion: z.literal(1),
});
