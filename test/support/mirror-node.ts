import { standIn } from './logs.js';

const timestampOf = (nanos) => `${nanos / 10n ** 9n}.${String(nanos % 10n ** 9n).padStart(9, '0')}`;
const problem = (status, message) => Response.json({ _status: { messages: [{ message }] } }, { status });
const found = (body) => (body ? Response.json(body) : problem(404, 'Not found'));

/**
 * A stand-in for a Hedera mirror node, after the OpenAPI document and the source of hiero-mirror-node. It shows what
 * had happened by `horizon()`, which a test may hold back. `lie(path)` may replace any answer.
 */
export async function mirrorNode() {
  const node = {
    topics: new Map(),
    /** Each account's key, as `{ _type, key }`. */
    accounts: new Map(),
    transactions: [],
    horizon: () => Date.now(),
    refusals: 0,
    /** A real node answers 400 to a sequence number of 0, even in `gt:0`. */
    acceptsZero: false,
    lie: undefined,
    url: '',
  };
  let latest = 0n;
  /** No two transactions share a consensus timestamp. */
  function now() {
    const nanos = BigInt(Date.now()) * 10n ** 6n;
    latest = nanos > latest ? nanos : latest + 1n;
    return timestampOf(latest);
  }
  const isVisible = (timestamp) => timestamp * 1000 <= node.horizon() + 1;

  function createTopic(topic_id, fields = {}) {
    const defaults = { memo: 'hcs-27:0:86400:0', admin_key: null, submit_key: null, deleted: false };
    const topic = { topic_id, ...defaults, created_timestamp: now(), ...fields, messages: [] };
    node.topics.set(topic_id, topic);
    return topic;
  }

  /** Returns the message's sequence number. */
  function append(topic_id, payer_account_id, message, chunk_info = null) {
    const { messages } = node.topics.get(topic_id);
    return messages.push({
      message: Buffer.from(message).toString('base64'),
      sequence_number: messages.length + 1,
      consensus_timestamp: now(),
      payer_account_id,
      topic_id,
      chunk_info,
    });
  }

  const record = (transaction) => node.transactions.push({ consensus_timestamp: now(), nonce: 0, ...transaction });

  function messagesOf(id, query) {
    const { limit = '25', order = 'asc', sequencenumber = 'gte:1', ...unknown } = Object.fromEntries(query);
    if (Object.keys(unknown).length > 0) return problem(400, `Unknown query parameter: ${Object.keys(unknown)}`);
    const [, operator, bound] = /^(gte?):(\d+)$/.exec(sequencenumber) ?? [];
    if (!operator || (Number(bound) === 0 && !node.acceptsZero))
      return problem(400, 'Invalid parameter: sequencenumber');
    // A topic that does not exist has no messages, and that is no error.
    const matching = (node.topics.get(id)?.messages ?? [])
      .slice(operator === 'gt' ? Number(bound) : Math.max(0, bound - 1))
      .filter(({ consensus_timestamp }) => isVisible(consensus_timestamp));
    const size = Math.min(100, Number(limit));
    const messages = (order === 'desc' ? matching.reverse() : matching).slice(0, size);
    const next = `/api/v1/topics/${id}/messages?limit=${size}&timestamp=gt:${messages.at(-1)?.consensus_timestamp}`;
    return Response.json({ messages, links: { next: messages.length === size ? next : null } });
  }

  node.url = await standIn((request, path) => {
    if (node.refusals > 0 && node.refusals--) return new Response('', { status: 429 });
    const lie = node.lie?.(path);
    if (lie) return lie;
    const [kind, id, part] = path.replace('/api/v1/', '').split('/');
    if (kind === 'blocks')
      return Response.json({ blocks: [{ timestamp: { to: timestampOf(BigInt(node.horizon()) * 10n ** 6n) } }] });
    if (kind === 'accounts') return found(node.accounts.has(id) && { account: id, key: node.accounts.get(id) });
    if (kind === 'transactions') {
      if (!/^\d+\.\d+\.\d+-\d+-\d{1,9}$/.test(id)) return problem(400, 'Invalid Transaction id');
      const transactions = node.transactions.filter((t) => t.transaction_id === id && isVisible(t.consensus_timestamp));
      return found(transactions.length > 0 && { transactions });
    }
    if (kind !== 'topics') return found(undefined);
    if (part === 'messages') return messagesOf(id, new URL(request.url).searchParams);
    const topic = node.topics.get(id);
    return found(topic && isVisible(topic.created_timestamp) && { ...topic, messages: undefined });
  });
  return Object.assign(node, { createTopic, append, record });
}
