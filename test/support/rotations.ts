import { expect } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verify } from '../../src/verify/index.js';
import { payloadOf } from './logs.js';

export const kidOf = (signed) => payloadOf((signed.signedHead ?? signed).rootSignature, 0).kid;

/** Writes to each server without a pause while `work` runs, and gives every proof that came back. */
export async function whileWriting(servers, work) {
  const proofs = [];
  let isWriting = true;
  const writers = [...servers, ...servers].map(async ({ url, token }, writer) => {
    const client = new Client({ url, token });
    for (let n = 0; isWriting; n++) proofs.push((await client.append({ writer, n })).proof);
  });
  await Promise.all([work().finally(() => (isWriting = false)), ...writers]);
  return proofs.sort((a, b) => a.treeSize - b.treeSize);
}

/** Asserts that each key is retired at exactly the last of the `proofs` that it signed, which still verifies. */
export async function expectExactBounds(proofs, { keys }) {
  for (const [i, { retirement }] of keys.slice(1).entries()) {
    const last = proofs.findLast((proof) => kidOf(proof) === keys[i].kid);
    expect(payloadOf(retirement)).toMatchObject({ treeSize: last.treeSize, rootHash: last.rootHash });
    await verify(last, { keys: { keys } });
  }
}
