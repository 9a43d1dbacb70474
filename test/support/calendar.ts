// A stand-in OpenTimestamps calendar and Esplora in one. The calendar's steps, statuses and texts are those of
// opentimestamps-server (otsserver/rpc.py, calendar.py and stamper.py). It uses none of the code under test.
import { randomBytes } from 'node:crypto';
import { standIn } from './logs.js';
import { hex, sha256 } from './reference.js';

export const HEIGHT = 300;
export const TRANSACTION = 'ab'.repeat(32);
const BITCOIN = Buffer.from('000588960d73d7190102ac02', 'hex');
const SHA256 = Buffer.of(0x08);

const append = (bytes) => Buffer.concat([Buffer.of(0xf0, bytes.length), bytes]);
const prepend = (bytes) => Buffer.concat([Buffer.of(0xf1, bytes.length), bytes]);
const hashOf = (header) => hex(sha256(sha256(header)).reverse());
const timestamp = (...parts) =>
  new Response(Buffer.concat(parts), { headers: { 'content-type': 'application/octet-stream' } });
const refusal = (status, text) => new Response(text, { status, headers: { 'content-type': 'text/plain' } });

/** The root of a tree over the messages, and the operations that lead to it from each of them. */
function treeOver(messages) {
  if (messages.length === 1) return { root: sha256(messages[0]), paths: [[SHA256]] };
  const half = messages.length >> 1;
  const [left, right] = [treeOver(messages.slice(0, half)), treeOver(messages.slice(half))];
  return {
    root: sha256(Buffer.concat([left.root, right.root])),
    paths: [
      ...left.paths.map((path) => [...path, append(right.root), SHA256]),
      ...right.paths.map((path) => [...path, prepend(left.root), SHA256]),
    ],
  };
}

/**
 * `mine` puts the commitments so far in a transaction, `confirm` puts them in a block of trivial work, and `lose`
 * forgets them. `hoursAgo` sets the calendar's clock back. `intercept` may answer a request in the calendar's place.
 */
export async function calendar({ hoursAgo = 0 } = {}) {
  const state = { url: '', digests: [], asked: [], header: '', intercept: undefined, mine, confirm, lose };
  /** For each commitment in hex: the reason why it is not ready, or the rest of its proof. */
  const commitments = new Map();

  function mine() {
    for (const key of commitments.keys())
      commitments.set(key, `Timestamped by transaction ${TRANSACTION}; waiting for 5 confirmations`);
  }

  function confirm() {
    const keys = [...commitments.keys()];
    const { root, paths } = treeOver(keys.map((key) => Buffer.from(key, 'hex')));
    for (const [i, key] of keys.entries()) commitments.set(key, [...paths[i], BITCOIN]);
    const header = Buffer.concat([Buffer.alloc(36), root, Buffer.from('00f15365ffff7f2000000000', 'hex')]);
    while (hashOf(header) > '7f') header[76]++;
    state.header = hex(header);
  }

  function lose() {
    commitments.clear();
  }

  function submit(digest) {
    if (digest.length > 64) return refusal(400, 'digest too long');
    state.digests.push(hex(digest));
    const [nonce, time, mac, uri] = [randomBytes(16), Buffer.alloc(4), randomBytes(8), Buffer.from(state.url)];
    time.writeUInt32BE(Math.floor(Date.now() / 1000 - hoursAgo * 3600));
    const commitment = Buffer.concat([time, sha256(Buffer.concat([digest, nonce])), mac]);
    commitments.set(hex(commitment), 'Pending confirmation in Bitcoin blockchain');
    const pending = [Buffer.from('0083dfe30d2ef90c8e', 'hex'), Buffer.of(uri.length + 1, uri.length), uri];
    return timestamp(append(nonce), SHA256, prepend(time), append(mac), ...pending);
  }

  function look(commitment) {
    if (!/^([0-9a-f]{2})*$/i.test(commitment)) return refusal(400, 'commitment must be hex-encoded bytes');
    const known = commitments.get(commitment.toLowerCase()) ?? 'Not found';
    return typeof known === 'string' ? refusal(404, known) : timestamp(...known);
  }

  state.url = await standIn(async (request, path) => {
    state.asked.push(path);
    if (state.intercept) return state.intercept();
    if (request.method === 'POST' && path === '/digest') return submit(Buffer.from(await request.arrayBuffer()));
    if (path.startsWith('/timestamp/')) return look(path.slice('/timestamp/'.length));
    if (path === `/block-height/${HEIGHT}`) return new Response(hashOf(Buffer.from(state.header, 'hex')));
    return path.endsWith('/header') ? new Response(state.header) : refusal(404, 'not found');
  });
  return state;
}
