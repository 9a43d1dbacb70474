// The state folder that the release's `hedera publish` wrote, in the working tree's hands.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { consensusNode, createAccount, hasSdk, NODE_PATH } from '../interop/hedera/node.js';
import { tempFolder, tempServer } from '../support/logs.js';
import { mirrorNode } from '../support/mirror-node.js';
import { jsonLines } from '../support/process.js';
import { numbered } from '../support/reference.js';
import { buildRelease, current } from '../support/release.js';

const [TOPIC, PAYER] = ['0.0.500', '0.0.100'];

test.skipIf(!hasSdk)("the publisher goes on from the release's confirmed tip and its message in flight", async () => {
  const release = await buildRelease();
  const [{ log, url }, mirror, state] = [await tempServer(), await mirrorNode(), tempFolder()];
  const node = await consensusNode(mirror);
  const env = { NODE_PATH, TREERING_URL: url, TREERING_HEDERA_KEY: createAccount(mirror, PAYER) };
  mirror.createTopic(TOPIC, { submit_key: mirror.accounts.get(PAYER) });
  const where = ['--topic', TOPIC, '--mirror', mirror.url, '--json'];
  const flags = ['--network', node.network, '--account', PAYER, '--state', state, '--settle', '0', '--retries', '0'];
  async function publish(version, size) {
    await log.appendBatch(numbered(size));
    const { stdout, stderr } = await version.treering(['hedera', 'publish', '--once', ...where, ...flags], { env });
    return jsonLines(stdout).at(-1) ?? stderr;
  }

  // The release asks for the messages after number 0, which a real mirror node refuses.
  mirror.acceptsZero = true;
  expect(await publish(release, 1)).toMatchObject({ event: 'published', treeSize: '1' });
  node.faults.push('INSUFFICIENT_PAYER_BALANCE');
  expect(await publish(release, 2)).toMatchObject({ event: 'waiting' });
  const { pending } = JSON.parse(readFileSync(join(state, 'hedera.json'), 'utf8'));
  mirror.acceptsZero = false;

  // While the mirror node is down, only the state can tell the stream's tip.
  mirror.lie = () => new Response('', { status: 503 });
  expect(await publish(current, 3)).toMatchObject({ event: 'published', treeSize: '2', sequenceNumber: 2 });
  expect(mirror.transactions.at(-1).transaction_id).toBe(pending.transactionId.replace(/@(\d+)\./, '-$1-'));
  expect(await publish(current, 3)).toMatchObject({ event: 'published', treeSize: '3', sequenceNumber: 3 });
  mirror.lie = undefined;

  const input = JSON.stringify(await log.keys());
  const audit = await current.output(['hedera', 'audit', ...where, '--payer', PAYER, '--keys', '-'], { env, input });
  expect(JSON.parse(audit)).toMatchObject({
    accepted: ['1', '2', '3'].map((treeSize) => ({ treeSize, sigChecked: true })),
    rejected: [],
  });
});
