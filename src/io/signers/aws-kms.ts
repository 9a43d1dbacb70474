// AWS KMS. Its SDK is an optional peer, so the few parts that are used are typed here. The SDK finds the credentials.
import { createPublicKey, hash } from 'node:crypto';
import { createRequire } from 'node:module';
import { messageOf } from '../../errors.js';
import { fromDer, type KeyVersion, malformedUri, outage, refusal, resolvePeer, type SignerUri } from './service.js';

const URI =
  /^awskms:\/\/(?<endpoint>[\w.-]+(?::\d+)?)?\/(?<key>(?:arn:aws[a-z-]*:kms:(?<region>[a-z\d-]+):\d{12}:(?:key\/)?)?(?:(?:mrk-)?[\da-f-]{32,36}|alias\/[\w/-]+))$/;
/** The longest `Message` that the Sign operation takes. */
const MAX_MESSAGE_BYTES = 4096;

type Operation<Output> = (input: object, options: { abortSignal: AbortSignal }) => Promise<Output>;

interface Kms {
  getPublicKey: Operation<{ KeyId: string; PublicKey: Uint8Array; KeyUsage: string }>;
  sign: Operation<{ Signature: Uint8Array }>;
}

interface SdkError extends Error {
  code?: string;
  $metadata?: { httpStatusCode?: number };
}

/** There is one client for each region and endpoint, since each client fetches credentials for itself. */
const clients = new Map<string, Kms>();

export function readAwsKmsUri(text: string): SignerUri {
  const { endpoint, key, region } = URI.exec(text)?.groups ?? {};
  if (!key) throw malformedUri("expected awskms:///ARN, or a key's id or alias/NAME in place of the ARN");
  return { text, keyName: `awskms:///${key}`, versions: async (signal) => [await find(key, region, endpoint, signal)] };
}

async function find(
  key: string,
  region: string | undefined,
  endpoint: string | undefined,
  abortSignal: AbortSignal,
): Promise<KeyVersion> {
  const kms = clientFor(region, endpoint);
  const { KeyId, PublicKey, KeyUsage } = await kms.getPublicKey({ KeyId: key }, { abortSignal }).catch(explain);
  if (KeyUsage !== 'SIGN_VERIFY') throw refusal(`expected a key for SIGN_VERIFY, got one for ${KeyUsage}`);
  const publicKey = createPublicKey({ key: Buffer.from(PublicKey), format: 'der', type: 'spki' });
  const isEd25519 = publicKey.asymmetricKeyType === 'ed25519';
  return {
    publicKey,
    // The answer has the key's own ARN, even if the question had an alias.
    uri: readAwsKmsUri(`awskms://${endpoint ?? ''}/${KeyId}`),
    async sign(data, abortSignal) {
      // Only ECDSA gives the same signature for a message and for its digest. Ed25519 signs only short notes here.
      const isDigest = !isEd25519 && data.length > MAX_MESSAGE_BYTES;
      const input = {
        KeyId,
        Message: isDigest ? hash('sha256', data, 'buffer') : data,
        MessageType: isDigest ? 'DIGEST' : 'RAW',
        SigningAlgorithm: isEd25519 ? 'ED25519_SHA_512' : 'ECDSA_SHA_256',
      };
      const { Signature } = await kms.sign(input, { abortSignal }).catch(explain);
      return isEd25519 ? Signature : fromDer(Signature);
    },
  };
}

function clientFor(region: string | undefined, endpoint: string | undefined): Kms {
  const id = `${region} ${endpoint}`;
  if (!clients.has(id)) {
    const { KMS } = createRequire(import.meta.url)(resolvePeer('@aws-sdk/client-kms'));
    clients.set(id, new KMS({ ...(region && { region }), ...(endpoint && { endpoint: `https://${endpoint}` }) }));
  }
  return clients.get(id) as Kms;
}

function explain(error: SdkError): never {
  const status = error.$metadata?.httpStatusCode;
  // An error about a request's signature goes on to quote the request, with its session token, after the first line.
  const words = (messageOf(error) || String(error.code)).split('\n')[0].slice(0, 300);
  // Without a status, an error with a code is the network's. Others are about settings, such as missing credentials.
  if (status === undefined)
    throw error.code || error.name === 'TimeoutError' ? outage(`AWS KMS cannot be reached (${words})`) : refusal(words);
  const isTransient = status === 429 || status >= 500 || error.name === 'ThrottlingException';
  throw (isTransient ? outage : refusal)(`AWS KMS answers ${error.name} (${words})`);
}
