import { standIn } from './logs.js';

/** A stand-in for a Hedera mirror node. It shows the messages up to `horizon()`, which a test may hold back. */
export async function mirrorNode() {
  const node = { topics: new Map(), horizon: () => Date.now(), refusals: 0, url: '' };
  const topic = (id, memo = '') => node.topics.get(id) ?? node.topics.set(id, { memo, messages: [] }).get(id);
  function append(id, payer, message, chunk_info = null) {
    const { messages } = topic(id);
    return messages.push({
      message: Buffer.from(message).toString('base64'),
      sequence_number: messages.length + 1,
      consensus_timestamp: `${(Date.now() / 1000).toFixed(3)}000000`,
      payer_account_id: payer,
      topic_id: id,
      chunk_info,
    });
  }
  node.url = await standIn((request, path) => {
    if (node.refusals > 0 && node.refusals--) return new Response('', { status: 429 });
    const horizon = node.horizon();
    if (path === '/api/v1/blocks')
      return Response.json({ blocks: [{ timestamp: { to: (horizon / 1000).toFixed(3) } }] });
    const [, id, wantsMessages] = /^\/api\/v1\/topics\/([\d.]+)(\/messages)?$/.exec(path) ?? [];
    if (!node.topics.has(id))
      return Response.json({ _status: { messages: [{ message: 'Not found' }] } }, { status: 404 });
    if (!wantsMessages) return Response.json({ memo: topic(id).memo, admin_key: topic(id).adminKey ?? null });
    const query = new URL(request.url).searchParams;
    const limit = Math.min(100, Number(query.get('limit') ?? 25));
    const visible = topic(id).messages.filter((message) => message.consensus_timestamp * 1000 <= horizon + 1);
    const messages = visible.slice(Number(query.get('sequencenumber').replace('gt:', ''))).slice(0, limit);
    return Response.json({ messages, links: { next: messages.length === limit ? `${path}?more` : null } });
  });
  return Object.assign(node, { topic, append });
}
