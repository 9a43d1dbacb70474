// Someone who has copied a log's data folder, and so can sign whatever they like with its key of that moment.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { plainSigner } from './plain-log.js';
import { base64, treeOf } from './reference.js';

/** A plain signer for a key, with ways to sign each of a log's statements as `identity`. */
export function forger({ origin, raid }, signer = plainSigner()) {
  return {
    ...signer,
    head(entries, header = {}) {
      const [treeSize, timestamp] = [entries.length, Math.floor(Date.now() / 1000)];
      const rootHash = base64(treeOf(entries).root(treeSize));
      const payload = { checkpointFormat: 'c2sp/v1', origin, rootHash, timestamp, treeSize };
      const rootSignature = signer.jws({ raid, timestamp, typ: 'JWT', ...header }, payload);
      return { treeSize: String(treeSize), rootHash, rootSignature, treeVersion: 1 };
    },
    /** Returns `jwk` with an endorsement by this key. */
    endorse(jwk, claims = {}) {
      const payload = { origin, raid, successor: jwk.kid, timestamp: 0, ...claims };
      return { ...jwk, endorsement: signer.jws({ typ: 'treering-endorsement+jwt' }, payload) };
    },
    retirement(entries, revoked = []) {
      const tree = { treeSize: String(entries.length), rootHash: base64(treeOf(entries).root(entries.length)) };
      return signer.jws({ typ: 'treering-retirement+jwt' }, { raid, revoked, ...tree });
    },
  };
}

export function stealKey(data, identity, kid) {
  const name = readdirSync(join(data, 'keys')).find((file) => file.includes(kid));
  return forger(identity, plainSigner(readFileSync(join(data, 'keys', name))));
}
