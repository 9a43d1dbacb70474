// HCS-27's checkpoint message on a Hedera topic, and the rules that chain a stream's messages.
import { base64urlnopad } from '@scure/base';
import { quote, TreeringError, VerificationError } from '../../errors.js';
import { isJsonObject } from '../json/parse.js';
import { encodeUtf8 } from '../json/text.js';
import { sameHash } from '../merkle/hash.js';
import { fromBase64Url, MAX_SIZE, toBase64Url } from './encoding.js';
import { Fields } from './fields.js';
import { decodeJws } from './jws.js';

export const TRANSACTION_MEMO = 'hcs-27:op:0:0';
/** The size limit of one Hedera message. */
const MAX_MESSAGE_BYTES = 1024;
const MAX_MEMO_CHARACTERS = 299;

export function topicMemo(ttlSeconds: number): string {
  return `hcs-27:0:${ttlSeconds}:0`;
}

export function isTopicMemo(memo: string): boolean {
  return memo.startsWith('hcs-27:');
}

export interface Stream {
  registry: string;
  logId: string;
}

export interface LedgerRoot {
  treeSize: bigint;
  root: Uint8Array;
}

interface LedgerSignature {
  alg: string;
  kid: string;
  b64u: string;
}

export interface LedgerCheckpoint extends LedgerRoot {
  stream: Stream;
  prev?: LedgerRoot;
  sig?: LedgerSignature;
}

/** A message whose metadata is in an HCS-1 file. */
export interface MetadataPointer {
  topic: string;
  digest?: Uint8Array;
}

/**
 * Names a stream "registry/log_id". A slash or a percent sign in the registry is percent-encoded, so that no two
 * streams share a name.
 */
export function streamName({ registry, logId }: Stream): string {
  return `${registry.replaceAll('%', '%25').replaceAll('/', '%2F')}/${logId}`;
}

export function readStream(name: string): Stream {
  const [, registry, logId] = /^([^/]+)\/(.+)$/s.exec(name) ?? [];
  if (!registry)
    throw new TreeringError('invalid_argument', `expected a stream as registry/log_id, got ${quote(name)}`);
  return { registry: registry.replaceAll('%2F', '/').replaceAll('%25', '%'), logId };
}

/** The parts of a signed head that a checkpoint message carries: the algorithm, the key's id and the signature. */
export function ledgerSignatureOf(jws: string): LedgerSignature {
  return { alg: 'ES256', kid: decodeJws(jws, 'rootSignature').kid, b64u: jws.split('.')[2] };
}

/**
 * Serializes a checkpoint message. A stream is refused if its name would make the message too long at the largest tree
 * size, so that a publisher cannot start and then get stuck as the log grows.
 */
export function writeMessage(checkpoint: LedgerCheckpoint): string {
  const largest = { treeSize: MAX_SIZE, root: checkpoint.root };
  const excess = encodeUtf8(serialize({ ...checkpoint, ...largest, prev: largest })).length - MAX_MESSAGE_BYTES;
  if (excess <= 0) return serialize(checkpoint);
  throw new TreeringError(
    'invalid_argument',
    `the stream's name is ${excess} bytes too long for a message of ${MAX_MESSAGE_BYTES}`,
  );
}

function serialize(checkpoint: LedgerCheckpoint): string {
  const { stream, prev, sig } = checkpoint;
  const rootFields = ({ treeSize, root }: LedgerRoot): object => ({
    treeSize: String(treeSize),
    rootHashB64u: toBase64Url(root),
  });
  return JSON.stringify({
    p: 'hcs-27',
    op: 'register',
    metadata: {
      type: 'ans-checkpoint-v1',
      stream: { registry: stream.registry, log_id: stream.logId },
      log: { alg: 'sha-256', leaf: 'sha256(jcs(event))', merkle: 'rfc9162' },
      root: rootFields(checkpoint),
      prev: prev && rootFields(prev),
      sig,
    },
  });
}

export function readMessage(value: unknown): LedgerCheckpoint | MetadataPointer {
  const fields = new Fields(value, 'the message');
  fields.constant('p', 'hcs-27');
  fields.constant('op', 'register');
  if ([...(fields.optionalText('m') ?? '')].length > MAX_MEMO_CHARACTERS) {
    throw new VerificationError('format', `m passes the limit of ${MAX_MEMO_CHARACTERS} characters`);
  }
  const metadata = fields.read('metadata', 'an object or hcs://1/<topic>', (given) =>
    isJsonObject(given)
      ? given
      : typeof given === 'string'
        ? /^hcs:\/\/1\/(\d{1,19}\.\d{1,19}\.\d{1,19})$/.exec(given)?.[1]
        : undefined,
  );
  if (typeof metadata !== 'string') return readMetadata(metadata);
  const digest = fields.optionalObject('metadata_digest');
  digest?.constant('alg', 'sha-256');
  return { topic: metadata, digest: digest && hashIn(digest, 'b64u') };
}

export function readMetadata(value: unknown): LedgerCheckpoint {
  const fields = new Fields(value, 'metadata', 'metadata.');
  fields.constant('type', 'ans-checkpoint-v1');
  const [stream, log] = [fields.object('stream'), fields.object('log')];
  log.constant('alg', 'sha-256');
  log.constant('merkle', 'rfc9162');
  nonEmptyText(log, 'leaf');
  const rootIn = (part: Fields): LedgerRoot => ({
    treeSize: part.size('treeSize'),
    root: hashIn(part, 'rootHashB64u'),
  });
  const [prev, sig] = [fields.optionalObject('prev'), fields.optionalObject('sig')];
  return {
    stream: { registry: nonEmptyText(stream, 'registry'), logId: nonEmptyText(stream, 'log_id') },
    ...rootIn(fields.object('root')),
    prev: prev && rootIn(prev),
    sig: sig && {
      alg: nonEmptyText(sig, 'alg'),
      kid: nonEmptyText(sig, 'kid'),
      b64u: sig.read('b64u', 'unpadded base64url', ifBase64Url),
    },
  };
}

function nonEmptyText(fields: Fields, name: string): string {
  return fields.read(name, 'a string that is not empty', (value) =>
    typeof value === 'string' && value ? value : undefined,
  );
}

function hashIn(fields: Fields, name: string): Uint8Array {
  return fields.read(name, '32 bytes in unpadded base64url', (value) =>
    typeof value === 'string' ? fromBase64Url(value) : undefined,
  );
}

function ifBase64Url(value: unknown): string | undefined {
  try {
    return base64urlnopad.decode(value as string).length > 0 ? (value as string) : undefined;
  } catch {
    return undefined;
  }
}

function sameRoot(a: LedgerRoot, b: LedgerRoot): boolean {
  return a.treeSize === b.treeSize && sameHash(a.root, b.root);
}

/**
 * Throws unless `next` may follow the last checkpoint that its stream accepted. A heartbeat, which has that checkpoint's
 * root as both `prev` and `root`, may follow any number of times.
 */
export function checkLink(last: LedgerRoot | undefined, next: LedgerCheckpoint): void {
  const broken = (reason: string): VerificationError => new VerificationError('consistency', reason);
  const { prev, treeSize } = next;
  const previousSize = (last ?? prev)?.treeSize ?? 0n;
  if (treeSize < previousSize) throw broken(`its size ${treeSize} is below the size ${previousSize} before it`);
  if (!last || (prev && sameRoot(prev, last))) return;
  if (sameRoot(next, last)) throw broken('it repeats the last accepted checkpoint');
  throw broken(
    prev
      ? `its prev is not the last accepted root, of size ${last.treeSize}`
      : "it has no prev, and is not its stream's first",
  );
}
