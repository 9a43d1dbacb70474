// Who signed the entries that a lookup shows.
import type { Client } from '../client/client.js';
import { TreeringError, VerificationError } from '../errors.js';
import type { JsonObject } from '../formats/json/parse.js';
import type { LookupEntry } from '../formats/rules/lookup.js';
import type { OwnerKey } from '../formats/rules/owner-keys.js';
import { describeOwners, ownershipOf } from '../formats/rules/owners.js';
import { readRules } from '../formats/rules/rules.js';
import { verifyNatively } from '../native/signatures.js';
import { checkOwner } from '../verify/owner.js';
import { EXIT } from './exit.js';
import type { Io } from './io.js';

/** Says who signed an entry. It gives undefined if the log has no owners. */
export type DescribeSigner = (entry: LookupEntry) => Promise<string | undefined>;

/** Judges by keys that the user trusts. An entry that none of them signed makes the command fail. */
export function signersAmong(io: Io, keys: OwnerKey[]): DescribeSigner {
  return async ({ leafIndex, entry }) => {
    try {
      return `signed with key ${await checkOwner(keys, entry as JsonObject, `entry ${leafIndex}`, verifyNatively)}`;
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      io.note(`FAILED at step "${error.step}": ${error.message}`);
      io.exitCode = EXIT.failed;
      return 'NOT signed by the owner';
    }
  };
}

/** A log shows only the rules that are in force, so an entry from before them is judged by today's keys. */
export async function signersByRules(io: Io, client: Client): Promise<DescribeSigner> {
  try {
    const notice = (await client.rules())?.notice;
    const owners = notice ? readRules(JSON.stringify(notice.rules)).owners : [];
    if (!notice || owners.length === 0) return async () => undefined;
    return async ({ leafIndex, entry }) => {
      const ownership = await ownershipOf(owners, entry as JsonObject, verifyNatively);
      if (ownership.kind === 'unowned') return 'no owner';
      if (ownership.kind === 'signed')
        return `signed by ${describeOwners(ownership.owners)} with key ${ownership.key.thumbprint}`;
      return BigInt(leafIndex) < BigInt(notice.leafIndex)
        ? `NOT signed with a present key of its owner; it is older than the rules of entry ${notice.leafIndex}`
        : `NOT signed as the rules of entry ${notice.leafIndex} demand: ${ownership.problem}`;
    };
  } catch (error) {
    // The lookup stands without the rules, unless their head has shown the log to be false.
    if (!(error instanceof TreeringError) || error.code === 'verification_failed') throw error;
    io.note(`Warning: who signed is not known, since the log's rules cannot be read: ${error.message}.`);
    return async () => undefined;
  }
}
