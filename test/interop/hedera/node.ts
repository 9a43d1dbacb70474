import { createPublicKey, verify } from 'node:crypto';
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';

export const require = createRequire(import.meta.url);
const RECEIPT_MS = 180_000;

/**
 * A stand-in for a Hedera consensus node on loopback, which passes what it accepts to a stand-in mirror node. Like the
 * network, it checks signatures, drops repeated and expired ids, and forgets receipts. Each of `faults` strikes once.
 */
export async function consensusNode(mirror) {
  const grpc = require('@grpc/grpc-js');
  const { proto } = require('@hiero-ledger/proto');
  const CODES = proto.ResponseCodeEnum;
  const node = { faults: [], transactions: [], network: '' };
  const receipts = new Map();
  const idOf = ({ accountID, transactionValidStart: { seconds, nanos } }) =>
    `${accountID.accountNum}@${seconds}.${nanos}`;

  function apply(body) {
    if (body.consensusCreateTopic) {
      const topicNum = 500 + mirror.topics.size;
      mirror.topic(`0.0.${topicNum}`, body.consensusCreateTopic.memo);
      return { topicID: { shardNum: 0, realmNum: 0, topicNum } };
    }
    const { topicID, message } = body.consensusSubmitMessage;
    return {
      topicSequenceNumber: mirror.append(
        `0.0.${topicID.topicNum}`,
        `0.0.${body.transactionID.accountID.accountNum}`,
        message,
      ),
    };
  }

  function submit({ request }, answer) {
    const { bodyBytes, sigMap } = proto.SignedTransaction.decode(request.signedTransactionBytes);
    const body = proto.TransactionBody.decode(bodyBytes);
    const [{ pubKeyPrefix, ed25519 }] = sigMap.sigPair;
    const key = createPublicKey({
      format: 'jwk',
      key: { kty: 'OKP', crv: 'Ed25519', x: Buffer.from(pubKeyPrefix).toString('base64url') },
    });
    const id = idOf(body.transactionID);
    const precheck = (status) => answer(null, { nodeTransactionPrecheckCode: CODES[status] });
    if (!verify(null, bodyBytes, key, ed25519)) return precheck('INVALID_SIGNATURE');
    if (
      Date.now() / 1000 >
      Number(body.transactionID.transactionValidStart.seconds) + Number(body.transactionValidDuration.seconds)
    )
      return precheck('TRANSACTION_EXPIRED');
    if (receipts.has(id)) return precheck('DUPLICATE_TRANSACTION');
    const fault = node.faults.shift();
    if (fault && fault !== 'lost reply' && fault !== 'THROTTLED_AT_CONSENSUS') return precheck(fault);
    node.transactions.push(body);
    receipts.set(id, {
      at: Date.now(),
      receipt:
        fault === 'THROTTLED_AT_CONSENSUS' ? { status: CODES[fault] } : { status: CODES.SUCCESS, ...apply(body) },
    });
    return fault === 'lost reply' ? answer({ code: grpc.status.UNAVAILABLE }) : precheck('OK');
  }

  function receipt({ request }, answer) {
    const known = receipts.get(idOf(request.transactionGetReceipt.transactionID));
    const isKept = known && Date.now() - known.at < RECEIPT_MS;
    const header = { nodeTransactionPrecheckCode: isKept ? CODES.OK : CODES.RECEIPT_NOT_FOUND };
    answer(null, { transactionGetReceipt: { header, receipt: isKept ? known.receipt : undefined } });
  }

  const server = new grpc.Server();
  for (const [path, Request, Reply, handler] of [
    ['ConsensusService/submitMessage', proto.Transaction, proto.TransactionResponse, submit],
    ['ConsensusService/createTopic', proto.Transaction, proto.TransactionResponse, submit],
    ['CryptoService/getTransactionReceipts', proto.Query, proto.Response, receipt],
  ]) {
    server.register(
      `/proto.${path}`,
      handler,
      (reply) => Buffer.from(Reply.encode(reply).finish()),
      (bytes) => Request.decode(bytes),
      'unary',
    );
  }
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  onTestFinished(() => server.forceShutdown());
  node.network = `127.0.0.1:${port}=0.0.3`;
  return node;
}
