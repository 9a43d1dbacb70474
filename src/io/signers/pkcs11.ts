// Keys in a PKCS #11 token, named by the URIs of RFC 7512.
import { createPublicKey, hash, type KeyObject } from 'node:crypto';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { TokenProcess } from './pkcs11-calls.js';
import { type KeyVersion, malformedUri, refusal, type SignerUri } from './service.js';

const TOKEN = ['token', 'serial', 'manufacturer', 'model', 'slot-id'];
const OBJECT = ['object', 'id'];
const ACCESS = ['module-path', 'pin-source', 'pin-value'];
/** Tools such as p11tool print these, and they add nothing to the choice of a signing key in a given module. */
const IGNORED = /^(type|library-(manufacturer|description|version)|slot-(manufacturer|description))$/;

/** CKA_EC_PARAMS in hex: a curve's OID or, for Edwards curves, also its name as a PrintableString. */
const P256_PARAMS = '06082a8648ce3d030107';
const ED25519_PARAMS = ['06032b6570', '130c656477617264733235353139'];

/** Each attribute's value, decoded. Values are bytes, since an `id` need not be text. */
type Attributes = Map<string, Buffer>;

export function readPkcs11Uri(text: string): SignerUri {
  const attributes: Attributes = new Map();
  // Any separator ends a value, so that after a slip such as "&" for "?" the PIN is not taken for a part of a label.
  for (const part of text.slice('pkcs11:'.length).split(/[;?&]/).filter(Boolean)) {
    const [, name = '', value] = /^([a-z-]+)=((?:[^%]|%[\da-fA-F]{2})*)$/.exec(part) ?? [];
    if (IGNORED.test(name)) continue;
    const known = [...TOKEN, ...OBJECT, ...ACCESS];
    if (!known.includes(name) || value.includes('pin-value')) {
      throw malformedUri(
        `expected attributes NAME=VALUE, with any ; ? & % in a value percent-encoded. The names are ${known.join(', ')}`,
      );
    }
    if (attributes.has(name)) throw malformedUri(`it has "${name}" twice`);
    attributes.set(name, percentDecoded(value));
  }
  if (!TOKEN.some((name) => attributes.has(name)) || !OBJECT.some((name) => attributes.has(name)))
    throw malformedUri('it must name a token and a key, as pkcs11:token=log;object=head does');
  if (attributes.has('pin-source') && attributes.has('pin-value'))
    throw malformedUri('it has both "pin-source" and "pin-value"');
  // The URI is remembered, and must then mean the same in any working directory.
  for (const name of ['module-path', 'pin-source']) {
    const path = attributes.get(name)?.toString();
    if (path !== undefined) attributes.set(name, Buffer.from(absolutePath(name, path)));
  }
  return new Pkcs11Uri(attributes);
}

function percentDecoded(value: string): Buffer {
  const parts = value.split(/%(..)/);
  return Buffer.concat(parts.map((part, i) => Buffer.from(part, i % 2 === 1 ? 'hex' : 'utf8')));
}

function percentEncoded(value: Buffer): string {
  return value.toString('latin1').replace(/[^\w.~/:-]/g, (byte) => `%${Buffer.from(byte, 'latin1').toString('hex')}`);
}

function absolutePath(name: string, path: string): string {
  if (!path.startsWith('file://')) return resolve(path.replace(/^file:/, ''));
  try {
    return fileURLToPath(path);
  } catch {
    throw malformedUri(`its "${name}" must be a path, or a file: URL without a host`);
  }
}

class Pkcs11Uri implements SignerUri {
  readonly text: string;
  readonly keyName: string;
  readonly #attributes: Attributes;

  constructor(attributes: Attributes) {
    this.#attributes = attributes;
    this.keyName = `pkcs11:${this.#spell([...TOKEN, ...OBJECT]).join(';')}`;
    const query = this.#spell(['module-path', 'pin-source']).join('&');
    this.text = query ? `${this.keyName}?${query}` : this.keyName;
  }

  /** A PIN is taken only from a URI of the same token, because a few wrong ones lock a token. */
  completedBy(others: readonly SignerUri[]): SignerUri {
    const attributes = new Map(this.#attributes);
    for (const other of others) {
      if (!(other instanceof Pkcs11Uri) || other.#spell(TOKEN).join() !== this.#spell(TOKEN).join()) continue;
      for (const name of ACCESS) {
        const value = other.#attributes.get(name);
        const isSettled = (name === 'module-path' ? [name] : ['pin-source', 'pin-value']).some((n) =>
          attributes.has(n),
        );
        if (value && !isSettled) attributes.set(name, value);
      }
    }
    return new Pkcs11Uri(attributes);
  }

  async versions(): Promise<KeyVersion[]> {
    const text = (name: string): string | undefined => this.#attributes.get(name)?.toString();
    const module = text('module-path') || process.env.TREERING_PKCS11_MODULE;
    if (!module) throw refusal("name the PKCS #11 library with the URI's module-path or with TREERING_PKCS11_MODULE");
    const pinFile = text('pin-source');
    const token = TokenProcess.of({
      module,
      token: Object.fromEntries(TOKEN.filter((name) => this.#attributes.has(name)).map((name) => [name, text(name)])),
      pinFile,
      pin: pinFile ? undefined : text('pin-value') || process.env.TREERING_PKCS11_PIN,
    });
    const key = { label: this.#attributes.get('object'), id: this.#attributes.get('id') };
    const [params, point] = await token.call({ key });
    const publicKey = publicKeyOf(params.toString('hex'), point);
    const isEd25519 = publicKey.asymmetricKeyType === 'ed25519';
    async function sign(data: Uint8Array): Promise<Uint8Array> {
      // CKM_ECDSA, which unlike CKM_ECDSA_SHA256 is in nearly every token, takes the digest.
      const input = isEd25519 ? Buffer.from(data) : hash('sha256', data, 'buffer');
      return (await token.call({ key, sign: { mechanism: isEd25519 ? 'eddsa' : 'ecdsa', input } }))[0];
    }
    return [{ publicKey, uri: this, sign }];
  }

  #spell(names: string[]): string[] {
    return names.flatMap((name) => {
      const value = this.#attributes.get(name);
      return value ? [`${name}=${percentEncoded(value)}`] : [];
    });
  }
}

/** Some tokens wrap CKA_EC_POINT in a DER OCTET STRING and others do not, so the coordinates are read from its end. */
function publicKeyOf(params: string, point: Buffer): KeyObject {
  const [first, last] = [point.subarray(-64, -32), point.subarray(-32)].map((bytes) => bytes.toString('base64url'));
  if (params === P256_PARAMS)
    return createPublicKey({ key: { kty: 'EC', crv: 'P-256', x: first, y: last }, format: 'jwk' });
  if (ED25519_PARAMS.includes(params))
    return createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x: last }, format: 'jwk' });
  throw refusal('its curve is neither P-256 nor Ed25519');
}
