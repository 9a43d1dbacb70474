import { TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalEntry } from '../formats/json/entry.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { readQuestion } from '../formats/rules/question.js';
import { type HashedFile, withFileEntry } from '../verify/hashed-file.js';
import type { Client } from './client.js';

/** Proves the entry that `add` makes of a file. Failing that, the log's index may know an entry with more in it. */
export async function proveFile<Proof extends object>(
  client: Client,
  file: HashedFile,
  proofOf: (leaf: string) => Promise<Proof>,
): Promise<Proof> {
  const prove = async (entry: Uint8Array): Promise<Proof> =>
    withFileEntry(await proofOf(toHex(hashLeaf(entry))), entry);
  try {
    return await prove(file.entry);
  } catch (error) {
    if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
    const answer = await client.lookupPages(readQuestion(file.conditions[0]), {}).catch((refusal) => {
      const hasNoIndex = refusal.code === 'invalid_argument' || refusal.code === 'not_found';
      if (!hasNoIndex) throw refusal;
      error.message += '; if the file was added with --set, give the same --set here';
      throw error;
    });
    for await (const page of answer.pages) {
      const found = page.find(({ entry }) => !file.mismatchIn(entry));
      if (found) return prove(canonicalEntry(JSON.stringify(found.entry)));
    }
    throw error;
  }
}
