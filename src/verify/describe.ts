import { quote } from '../errors.js';
import type { Signature } from '../formats/hcs27/head.js';
import type { Verified } from './recognise.js';

/** Says in one line what a proof showed, and what it did not. */
export function describeVerdict(verdict: Verified, given: { entry?: string; size?: string; header?: string }): string {
  const describeTrust = (signature: Signature | undefined): string =>
    signature
      ? `signed by ${signature.origin ?? 'the log'} at ${isoTime(signature.timestamp)} with key ${signature.kid}.`
      : `which has the trusted root.${given.size === undefined ? ' A root alone does not vouch for the numbers.' : ''}`;
  switch (verdict.kind) {
    case 'inclusion': {
      const what = given.entry === undefined ? `leaf hash ${verdict.leafHash}` : 'the entry';
      return `Verified: ${what} is at index ${verdict.leafIndex} in the tree of size ${verdict.treeSize}, ${describeTrust(verdict.signature)}`;
    }
    case 'tlog-proof':
    case 'checkpoint': {
      const { origin, witnesses = [] } = verdict;
      const signers = origin
        ? `signed by ${origin}${witnesses.length > 0 ? ` and cosigned by ${witnesses.join(', ')}` : ''}.`
        : describeTrust(undefined);
      const what =
        verdict.kind === 'checkpoint'
          ? `the root ${verdict.rootHash} is that of`
          : `the entry is at index ${verdict.leafIndex} in`;
      return `Verified: ${what} the tree of size ${verdict.treeSize}, ${signers}`;
    }
    case 'seal':
      return `Verified: the log holds ${JSON.stringify(verdict.entry)} at index ${verdict.leafIndex}, ${describeTrust(verdict.signature)}`;
    case 'batch': {
      const { spelling, seal } = verdict;
      const what = spelling
        ? `the record, in ${spelling === 'python' ? "Python's" : "RFC 8785's"} spelling,`
        : `the hash ${verdict.leafHash}`;
      const basis = seal
        ? `sealed at index ${seal.leafIndex} of a log, ${describeTrust(seal.signature)}`
        : describeTrust(undefined);
      return `Verified: ${what} is leaf ${verdict.leafIndex} of the batch of ${verdict.totalLeaves} with root ${verdict.rootHash}, ${basis}`;
    }
    case 'stac': {
      const { id, leafHash, rootHash, profile, seal } = verdict;
      const basis = seal
        ? `sealed for ${quote(seal.entry.id)} at index ${seal.leafIndex} of a log, ${describeTrust(seal.signature)}`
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
      return `Verified: the evidence holds. THE LOG HAS FORKED: ${verdict.signatures[0].origin ?? 'it'} signed two histories that differ at size ${verdict.treeSize}.`;
    case 'head':
      return `Verified: the tree of size ${verdict.treeSize} with root ${verdict.rootHash}, ${describeTrust(verdict.signature)}`;
    case 'consistency':
      if (verdict.vacuous) {
        return 'Verified, but it shows nothing: the proof starts from size 0, and every tree extends that. If your root is of a larger tree, give its --size.';
      }
      return `Verified: the tree of size ${verdict.newTreeSize} with root ${verdict.newRootHash} extends the tree of size ${verdict.oldTreeSize}, ${describeTrust(undefined)}`;
  }
}

function isoTime(seconds: number): string {
  return new Date(seconds * 1000).toISOString().replace('.000', '');
}
