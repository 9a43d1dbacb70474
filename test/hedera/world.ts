// A log, a stand-in mirror node and the messages that HCS-27 describes, for the tests in this folder.
import { dishonestServer, payloadOf, tempLog } from '../support/logs.js';
import { mirrorNode } from '../support/mirror-node.js';
import { treering } from '../support/process.js';
import { numbered, sha256, treeOf } from '../support/reference.js';

export const SOME_KEY = { _type: 'ED25519', key: 'ab'.repeat(32) };
export const digestOf = (bytes) => ({ metadata_digest: { alg: 'sha-256', b64u: sha256(bytes).toString('base64url') } });
export const [TOPIC, PAYER] = ['0.0.500', '0.0.100'];
export const tree = treeOf(numbered(30));
export const rootAt = (size, of = tree) => ({
  treeSize: String(size),
  rootHashB64u: of.root(size).toString('base64url'),
});
export const metadata = (size, prev?, extra = {}) => ({
  type: 'ans-checkpoint-v1',
  stream: { registry: 'r', log_id: 'l' },
  log: { alg: 'sha-256', leaf: 'sha256(jcs(event))', merkle: 'rfc9162' },
  root: rootAt(size),
  prev: prev === undefined ? undefined : rootAt(prev),
  ...extra,
});
export const message = (content, extra = {}) =>
  JSON.stringify({ p: 'hcs-27', op: 'register', metadata: content, ...extra });

/** A log with heads at 10, 20 and 30, and an empty topic. */
export async function world() {
  const { log, data } = await tempLog();
  for (const size of [10, 20, 30]) await log.appendBatch(numbered(size));
  const [front, mirror, keys] = [await dishonestServer(log), await mirrorNode(), JSON.stringify(await log.keys())];
  const topic = mirror.createTopic(TOPIC);
  const post = (text, payer = PAYER, chunk = null) => mirror.append(TOPIC, payer, text, chunk);
  const call = async (...args) =>
    treering([...args, '--topic', TOPIC, '--payer', PAYER, '--mirror', mirror.url, '--url', front.url, '--keys', '-'], {
      input: JSON.stringify(await front.log.keys()),
    });
  async function audit(...flags) {
    const { code, stdout, stderr } = await call('hedera', 'audit', '--json', ...flags);
    return { code, stderr, ...JSON.parse(stdout) };
  }
  async function sigAt(size) {
    const { rootSignature } = await log.head(size);
    return { sig: { alg: 'ES256', kid: payloadOf(rootSignature, 0).kid, b64u: rootSignature.split('.')[2] } };
  }
  /** Stores an HCS-1 file in two messages, the second part first. */
  function store(id, compressed, memo, fields = {}) {
    const text = `data:application/json;base64,${compressed.toString('base64')}`;
    mirror.createTopic(id, { memo, submit_key: SOME_KEY, ...fields });
    for (const o of [1, 0])
      mirror.append(id, PAYER, JSON.stringify({ o, c: o === 0 ? text.slice(0, 50) : text.slice(50) }));
  }
  return { log, data, front, mirror, topic, keys, post, store, call, audit, sigAt };
}
