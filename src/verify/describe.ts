import { quote } from '../errors.js';
import type { ReceiptSignature } from '../formats/cose/signature.js';
import type { VerifiedLookup } from './lookup.js';
import type { Verified } from './recognise.js';

export const ORIGIN_NOT_CHECKED = 'The origin was not checked, because the signed head names none.';

/** The options that the user gave. Only their presence matters. */
interface Given {
  entry?: unknown;
  root?: unknown;
  size?: unknown;
  header?: unknown;
  /** The name of the file that was checked, which is shown. */
  fileName?: string | undefined;
}

/** Says which of the owner's keys signed, if that was checked. */
export function describeOwnerCheck(verdict: Verified): string | undefined {
  if ('signedBy' in verdict) return `The owner signed the entry, with key ${verdict.signedBy}.`;
  const keys = new Set(verdict.kind === 'lookup' ? verdict.entries.flatMap(({ signedBy }) => signedBy ?? []) : []);
  return keys.size > 0 ? `The owner signed each entry shown, with key ${[...keys].join(' or ')}.` : undefined;
}

/** Says in one line what a proof showed, and what it did not. */
export function describeVerdict(verdict: Verified, given: Given): string {
  const trustedRoot = `which has the trusted root.${given.size === undefined ? ' A root alone does not vouch for the numbers.' : ''}`;
  const describeTrust = (signed: Signed): string => describeSigners(signed) ?? trustedRoot;
  switch (verdict.kind) {
    case 'inclusion': {
      const what = given.entry === undefined ? `leaf hash ${verdict.leafHash}` : 'the entry';
      return `Verified: ${what} is at index ${verdict.leafIndex} in the tree of size ${verdict.treeSize}, ${describeTrust(verdict)}`;
    }
    case 'inclusion-receipt': {
      const { leafIndex, treeSize, rootHash } = verdict;
      const basis = describeSigners(verdict) ?? 'which has the trusted root.';
      return treeSize === undefined
        ? `Verified: the entry is in the tree with root ${rootHash}, ${basis} Nothing vouches for the tree's size, so the entry's index is not known.`
        : `Verified: the entry is at index ${leafIndex} in the tree of size ${treeSize}, ${basis}`;
    }
    case 'consistency-receipt': {
      const ofSize = (size: string | undefined): string => (size === undefined ? '' : ` of size ${size}`);
      const caveat = verdict.newTreeSize === undefined ? ' The receipt does not sign its size.' : '';
      return `Verified: the tree${ofSize(verdict.newTreeSize)} with root ${verdict.newRootHash} extends the tree${ofSize(verdict.oldTreeSize)} that has the trusted root. The new tree is ${describeSigners(verdict)}${caveat}`;
    }
    case 'tlog-proof':
    case 'checkpoint': {
      const what =
        verdict.kind === 'checkpoint'
          ? `the root ${verdict.rootHash} is that of`
          : `the entry is at index ${verdict.leafIndex} in`;
      return `Verified: ${what} the tree of size ${verdict.treeSize}, ${describeTrust(verdict)}`;
    }
    case 'seal':
      return `Verified: the log holds ${JSON.stringify(verdict.entry)} at index ${verdict.leafIndex}, ${describeTrust(verdict)}`;
    case 'batch': {
      const { spelling, isFile, seal } = verdict;
      const what = spelling
        ? `the record, in ${spelling === 'python' ? "Python's" : "RFC 8785's"} spelling,`
        : isFile
          ? `the file${given.fileName ? ` ${given.fileName}` : ''}`
          : `the hash ${verdict.leafHash}`;
      const basis = seal ? `sealed at index ${seal.leafIndex} of a log, ${describeTrust(seal)}` : trustedRoot;
      return `Verified: ${what} is leaf ${verdict.leafIndex} of the batch of ${verdict.totalLeaves} with root ${verdict.rootHash}, ${basis}`;
    }
    case 'stac': {
      const { id, leafHash, rootHash, profile, seal } = verdict;
      const basis = seal
        ? `sealed for ${quote(seal.entry.id)} at index ${seal.leafIndex} of a log, ${describeTrust(seal)}`
        : 'which is trusted.';
      return `Verified: ${id === undefined ? `the hash ${leafHash}` : `the object ${id}`} (profile ${profile}) is under the root ${rootHash}, ${basis}`;
    }
    case 'opentimestamps': {
      const what =
        verdict.stamped === 'root'
          ? 'the root (its 32 bytes were stamped as they are)'
          : 'the file (its hash was stamped)';
      const caveat = given.header === undefined ? '' : " The height is the proof's word: a header has none.";
      return `Verified: ${what} existed by Bitcoin block ${verdict.height} (${verdict.blockHash}), dated ${isoTime(verdict.time)}.${caveat}`;
    }
    case 'fork':
      return `Verified: the evidence holds. THE LOG HAS FORKED: ${verdict.origin ?? 'it'} signed two histories that differ at size ${verdict.treeSize}.${originCaveat(verdict.signatures[0])}`;
    case 'two-successors':
      return `Verified: the evidence holds. A KEY HAS TWO SUCCESSORS: ${verdict.key} endorsed both ${verdict.successors.join(' and ')}, so it has leaked or ${verdict.origin === undefined ? 'its log' : quote(verdict.origin)} has forked.`;
    case 'rollback':
      return `Verified: the evidence holds. THE LOG HAS GONE BACK: ${verdict.origin ?? 'it'} signed size ${verdict.treeSize} later than size ${verdict.earlierTreeSize}.${originCaveat(verdict.signatures[0])}`;
    case 'head':
      return `Verified: the tree of size ${verdict.treeSize} with root ${verdict.rootHash}, ${describeTrust(verdict)}`;
    case 'consistency': {
      const { oldTreeSize, oldRootHash, newTreeSize, newRootHash, vacuous } = verdict;
      const newTree = `the tree of size ${newTreeSize} with root ${newRootHash}`;
      const signers = describeSigners(verdict);
      if (vacuous) {
        return signers
          ? `Verified: ${newTree}, ${signers} The path shows nothing more: it starts from size 0, and every tree extends that.`
          : 'Verified, but it shows nothing: the proof starts from size 0, and every tree extends that. If your root is of a larger tree, give its --size.';
      }
      const extension = `Verified: ${newTree} extends the tree of size ${oldTreeSize}`;
      if (!signers) return `${extension}, ${trustedRoot}`;
      return given.root === undefined
        ? `${extension} with root ${oldRootHash}. The new tree is ${signers} To show that the old root is one that you saw before, give it as --root.`
        : `${extension}, which has the trusted root. The new tree is ${signers}`;
    }
    case 'lookup':
      return `Verified: ${describeLookup(verdict)} The index is in the tree of size ${verdict.treeSize}, ${describeTrust(verdict)}`;
    case 'rules':
      return `Verified: the log set the rules ${JSON.stringify(verdict.rules)} at index ${verdict.leafIndex} of the tree of size ${verdict.treeSize}, ${describeTrust(verdict)} It may have set others since.`;
    case 'false-index':
      return `Verified: the evidence holds. THE LOG'S INDEX IS FALSE: ${verdict.signature.origin ?? 'it'} signed the notice at index ${verdict.leafIndex}, and ${verdict.detail}.${originCaveat(verdict.signature)}`;
    case 'list':
      return `Verified: every proof in the list of ${verdict.items.length}. The first: ${describeVerdict(verdict.items[0], given).replace('Verified: ', '')}`;
  }
}

/** Says in one sentence what a lookup found, and as of when. */
export function describeLookup({ where, count, entries, asOf }: VerifiedLookup, shown = entries.length): string {
  const have = `${count === '1' || count === '0' ? 'has' : 'have'} ${describeWhere(where)}`;
  const when = `as of size ${asOf.treeSize} at ${isoTime(asOf.timestamp)}`;
  if (count === '0') return `absent: no entry ${have}, ${when}.`;
  const part = String(shown) === count ? '' : ` Only the newest${shown === 1 ? ' is' : ` ${shown} are`} shown.`;
  return `found: ${count} ${count === '1' ? 'entry' : 'entries'} ${have}, ${when}.${part}`;
}

export function describeWhere(where: Record<string, string>): string {
  return Object.entries(where)
    .map(([field, value]) => `${field}=${quote(value)}`)
    .join(' and ');
}

interface Signed {
  treeSize?: string;
  newTreeSize?: string;
  signature?: ReceiptSignature;
  signedTreeSize?: string;
  origin?: string;
  witnesses?: string[];
}

/** The end of a sentence about a tree, which says who signed it. Undefined if no signature was checked. */
function describeSigners(signed: Signed): string | undefined {
  const { signature, origin, witnesses = [], signedTreeSize } = signed;
  if (origin) return `signed by ${origin}${witnesses.length > 0 ? ` and cosigned by ${witnesses.join(', ')}` : ''}.`;
  if (!signature) return;
  const isPrefix = signedTreeSize !== undefined && signedTreeSize !== (signed.treeSize ?? signed.newTreeSize);
  const prefix = isPrefix ? `a prefix of the tree of size ${signedTreeSize} that was ` : '';
  const when = signature.timestamp === undefined ? '' : ` at ${isoTime(signature.timestamp)}`;
  return `${prefix}signed by ${signature.origin ?? 'the log'}${when} with key ${signature.kid}.${originCaveat(signature)}`;
}

function originCaveat(signature: ReceiptSignature | undefined): string {
  return signature?.originChecked === false ? ` ${ORIGIN_NOT_CHECKED}` : '';
}

function isoTime(seconds: number): string {
  return new Date(seconds * 1000).toISOString().replace('.000', '');
}
