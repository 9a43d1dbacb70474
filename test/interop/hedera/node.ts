import { generateKeyPairSync } from 'node:crypto';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ed25519 } from '@noble/curves/ed25519.js';
import { secp256k1 } from '@noble/curves/secp256k1.js';
import { keccak_256 } from '@noble/hashes/sha3.js';
import { onTestFinished } from 'vitest';

export const require = createRequire(import.meta.url);
/** With this in its environment, a command finds the SDK. */
export const NODE_PATH = fileURLToPath(new URL('node_modules', import.meta.url));
export const hasSdk = existsSync(NODE_PATH);
if (!hasSdk) console.warn('Skipping the tests with the Hedera SDK: run "npm ci --prefix test/interop/hedera".');

const RECEIPT_MS = 180_000;
const hex = (bytes) => Buffer.from(bytes).toString('hex');
const entityOf = (number) => `0.0.${number}`;

/** Gives the account a new Ed25519 key, and returns the private key as DER in hex. */
export function createAccount(mirror, id) {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519', {
    privateKeyEncoding: { type: 'pkcs8', format: 'der' },
    publicKeyEncoding: { type: 'spki', format: 'der' },
  });
  mirror.accounts.set(id, { _type: 'ED25519', key: hex(publicKey.subarray(-32)) });
  return hex(privateKey);
}

/** Turns a key in protobuf into a key as a mirror node shows it. */
function keyOf(key) {
  if (!key) return null;
  return key.ed25519?.length
    ? { _type: 'ED25519', key: hex(key.ed25519) }
    : { _type: 'ECDSA_SECP256K1', key: hex(key.ECDSASecp256k1) };
}

function hasSigned({ _type, key }, { bodyBytes, sigMap }) {
  const pair = sigMap.sigPair.find(({ pubKeyPrefix }) => key.startsWith(hex(pubKeyPrefix)));
  if (!pair) return false;
  const publicKey = Buffer.from(key, 'hex');
  return _type === 'ED25519'
    ? ed25519.verify(pair.ed25519, bodyBytes, publicKey)
    : secp256k1.verify(pair.ECDSASecp256k1, keccak_256(bodyBytes), publicKey, { prehash: false });
}

/**
 * A stand-in for a Hedera consensus node on loopback, after the comments in Hedera's protobuf files. It shares its
 * accounts and topics with a stand-in mirror node. Like the network, it checks the payer, the id and its period at once,
 * checks the topic only at consensus, reports UNKNOWN until then, and forgets receipts.
 *
 * Each of `faults` strikes one transaction. A status alone is the node's refusal. An object may have these members:
 * - `receipt`: the status in the receipt. The transaction then has no effect, unless `lands` is true.
 * - `losesReply`: the node accepts the transaction, and its reply is lost.
 * - `isHeld`: the transaction reaches consensus only when the test calls `release()`.
 */
export async function consensusNode(mirror) {
  const grpc = require('@grpc/grpc-js');
  const { proto } = require('@hiero-ledger/proto');
  const CODES = proto.ResponseCodeEnum;
  const held = [];
  const node = {
    faults: [],
    /** The bodies of the transactions that the node has accepted. */
    transactions: [],
    /** While this is false, queries for receipts get BUSY. */
    givesReceipts: true,
    network: '',
    release() {
      for (const reachConsensus of held.splice(0)) reachConsensus();
    },
  };
  const receipts = new Map();
  const idOf = ({ accountID, transactionValidStart: { seconds, nanos } }) =>
    `${entityOf(accountID.accountNum)}-${seconds}-${String(nanos).padStart(9, '0')}`;

  function apply(body, signed) {
    if (body.consensusCreateTopic) {
      const { memo, submitKey, adminKey } = body.consensusCreateTopic;
      const topicNum = 500 + mirror.topics.size;
      mirror.createTopic(entityOf(topicNum), { memo, submit_key: keyOf(submitKey), admin_key: keyOf(adminKey) });
      return { status: 'SUCCESS', topicID: { shardNum: 0, realmNum: 0, topicNum } };
    }
    const { topicID, message, chunkInfo } = body.consensusSubmitMessage;
    const topic = mirror.topics.get(entityOf(topicID.topicNum));
    if (!topic || topic.deleted) return { status: 'INVALID_TOPIC_ID' };
    if (topic.submit_key && !hasSigned(topic.submit_key, signed)) return { status: 'INVALID_SIGNATURE' };
    if (message.length > 1024) return { status: 'MESSAGE_SIZE_TOO_LARGE' };
    const payer = entityOf(body.transactionID.accountID.accountNum);
    const chunk = chunkInfo && {
      initial_transaction_id: idOf(chunkInfo.initialTransactionID),
      number: chunkInfo.number,
      total: chunkInfo.total,
    };
    return { status: 'SUCCESS', topicSequenceNumber: mirror.append(topic.topic_id, payer, message, chunk) };
  }

  function submit({ request }, answer) {
    const signed = proto.SignedTransaction.decode(request.signedTransactionBytes);
    const body = proto.TransactionBody.decode(signed.bodyBytes);
    const id = idOf(body.transactionID);
    const start = Number(body.transactionID.transactionValidStart.seconds) * 1000;
    const hasExpired = () => Date.now() > start + Number(body.transactionValidDuration.seconds) * 1000;
    const payerKey = mirror.accounts.get(entityOf(body.transactionID.accountID.accountNum));
    const precheck = (status) => answer(null, { nodeTransactionPrecheckCode: CODES[status] });
    if (start > Date.now()) return precheck('INVALID_TRANSACTION_START');
    if (hasExpired()) return precheck('TRANSACTION_EXPIRED');
    if (receipts.has(id)) return precheck('DUPLICATE_TRANSACTION');
    if (!payerKey) return precheck('PAYER_ACCOUNT_NOT_FOUND');
    if (!hasSigned(payerKey, signed)) return precheck('INVALID_SIGNATURE');
    const fault = node.faults.shift() ?? {};
    if (typeof fault === 'string') return precheck(fault);

    function reachConsensus() {
      const failure = hasExpired() ? 'TRANSACTION_EXPIRED' : !fault.lands && fault.receipt;
      const result = failure ? { status: failure } : apply(body, signed);
      const entity_id = result.topicID ? entityOf(result.topicID.topicNum) : null;
      mirror.record({ transaction_id: id, result: result.status, entity_id });
      receipts.set(id, { at: Date.now(), receipt: fault.receipt ? { status: fault.receipt } : result });
    }
    node.transactions.push(body);
    receipts.set(id, { at: Date.now(), receipt: { status: 'UNKNOWN' } });
    if (fault.isHeld) held.push(reachConsensus);
    else reachConsensus();
    return fault.losesReply ? answer({ code: grpc.status.UNAVAILABLE }) : precheck('OK');
  }

  function receipt({ request }, answer) {
    const known = receipts.get(idOf(request.transactionGetReceipt.transactionID));
    const isKept = known && Date.now() - known.at < RECEIPT_MS;
    const status = !node.givesReceipts ? 'BUSY' : isKept ? 'OK' : 'RECEIPT_NOT_FOUND';
    const receipt = status === 'OK' ? { ...known.receipt, status: CODES[known.receipt.status] } : undefined;
    answer(null, { transactionGetReceipt: { header: { nodeTransactionPrecheckCode: CODES[status] }, receipt } });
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
