import { readAwsKmsUri } from './aws-kms.js';
import { readPkcs11Uri } from './pkcs11.js';
import { malformedUri, type SignerUri } from './service.js';
import { readVaultUri } from './vault.js';

const MAX_URI_LENGTH = 4096;

/** Reads a signer's URI, as Sigstore spells it. It asks no service. */
export function readSignerUri(text: string): SignerUri {
  if (text.length > MAX_URI_LENGTH) throw malformedUri(`it passes the limit of ${MAX_URI_LENGTH} characters`);
  if (/\p{Cc}/u.test(text)) throw malformedUri('it holds a line break or another control character');
  if (text.startsWith('pkcs11:')) return readPkcs11Uri(text);
  if (text.startsWith('hashivault:')) return readVaultUri(text);
  if (text.startsWith('awskms:')) return readAwsKmsUri(text);
  throw malformedUri('expected pkcs11:…, hashivault://KEY or awskms:///ARN');
}
