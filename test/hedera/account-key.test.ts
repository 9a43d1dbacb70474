import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { keyFileText, readAccountKey } from '../../src/hedera/account-key.js';

/** RFC 8032 §7.1, test 1. */
const ED = {
  type: 'ed25519',
  secret: '9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60',
  publicKey: 'd75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a',
};
/** The secret 1, whose public key is the generator in SEC 2 §2.4.1. Its leading zeros must survive. */
const EC = {
  type: 'ecdsa',
  secret: '1'.padStart(64, '0'),
  publicKey: '0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798',
};
const ED_DER = `302e020100300506032b657004220420${ED.secret}`;
const EC_SEC1 = `302e0201010420${EC.secret}a00706052b8104000a`;
const [ed, ec] = [
  createPrivateKey({ key: Buffer.from(ED_DER, 'hex'), format: 'der', type: 'pkcs8' }),
  createPrivateKey({ key: Buffer.from(EC_SEC1, 'hex'), format: 'der', type: 'sec1' }),
];
const pem = (key, type, more = {}) => key.export({ format: 'pem', type, ...more });
const der = (key, type) => key.export({ format: 'der', type }).toString('hex');
const PARAMETERS = '-----BEGIN EC PARAMETERS-----\nBgUrgQQACg==\n-----END EC PARAMETERS-----\n';
const PASSWORD = { cipher: 'aes-128-cbc', passphrase: 'secret' };
const privateKeyEncoding = { type: 'pkcs8', format: 'pem' };
const generated = (type, options = {}) => generateKeyPairSync(type, { ...options, privateKeyEncoding }).privateKey;

test.each([
  ['Ed25519 as DER', ED, ED_DER],
  ['Ed25519 as DER in capitals, wrapped', ED, ` 0X${ED_DER.toUpperCase().replace(/.{60}/g, '$&\r\n')}\n`],
  ['Ed25519 in PEM', ED, pem(ed, 'pkcs8')],
  ['Ed25519 in PEM, with \\n written out', ED, pem(ed, 'pkcs8').replaceAll('\n', '\\n')],
  ['Ed25519 in PEM, beside its public key', ED, pem(createPublicKey(ed), 'spki') + pem(ed, 'pkcs8')],
  ['Ed25519 in version 2 of PKCS #8', ED, `3051020101300506032b657004220420${ED.secret}812100${ED.publicKey}`],
  ['Ed25519 as seed and public key', ED, ED.secret + ED.publicKey],
  ['Ed25519, bare', ED, ED.secret, 'ed25519'],
  ["secp256k1 as Hedera's DER", EC, `3030020100300706052b8104000a04220420${EC.secret}`],
  ['secp256k1 as SEC 1', EC, EC_SEC1],
  ['secp256k1 as PKCS #8', EC, der(ec, 'pkcs8')],
  ['secp256k1 as PKCS #8 in PEM', EC, pem(ec, 'pkcs8')],
  ['secp256k1 after EC PARAMETERS, with CRLF', EC, (PARAMETERS + pem(ec, 'sec1')).replaceAll('\n', '\r\n')],
  ['secp256k1, bare', EC, `0x${EC.secret}`, 'ecdsa'],
])('%s is read', (_, expected, text, type = undefined) => {
  expect(readAccountKey(text, type)).toEqual(expected);
});

test('a key file may be binary DER, or text as Windows saves it', () => {
  const files = [Buffer.from(EC_SEC1, 'hex'), Buffer.from(EC_SEC1), Buffer.from(`\ufeff${EC_SEC1}\r\n`, 'utf16le')];
  expect(files.map((bytes) => readAccountKey(keyFileText(bytes)))).toEqual([EC, EC, EC]);
});

test.each([
  ['an Ed25519 public key as DER', der(createPublicKey(ed), 'spki'), /public key/],
  ['an Ed25519 public key in PEM', pem(createPublicKey(ed), 'spki'), /public key/],
  ['a secp256k1 public key as DER', der(createPublicKey(ec), 'spki'), /public key/],
  ["a secp256k1 public key as Hedera's DER", `302d300706052b8104000a032200${EC.publicKey}`, /public key/],
  ['a bare secp256k1 public key', EC.publicKey, /public key/],
  ['64 bytes that are no Ed25519 pair', der(createPublicKey(ec), 'spki').slice(-128), /64 bytes/],
  ['a key of P-256', generated('ec', { namedCurve: 'P-256' }), /prime256v1/],
  ['a key of X25519', generated('x25519'), /x25519/],
  ['an encrypted PKCS #8 key', pem(ed, 'pkcs8', PASSWORD), /encrypted/],
  ['an encrypted SEC 1 key', pem(ec, 'sec1', PASSWORD), /encrypted/],
  ['two keys', pem(ed, 'pkcs8') + pem(ec, 'sec1'), /has 2/],
  ['PEM without its end', pem(ed, 'pkcs8').slice(0, 80), /has 0/],
  ['DER without its end', ED_DER.slice(0, -2), /47 bytes/],
  ['an EVM address', `0x${ED.secret.slice(0, 40)}`, /20 bytes/],
  ['a recovery phrase', 'abandon '.repeat(12), /neither PEM nor/],
  ['a bare key without its type', ED.secret, /--key-type/],
  ['a secp256k1 key of zero', '0'.repeat(64), /range/, 'ecdsa'],
  ['a secp256k1 key beyond the order', 'f'.repeat(64), /range/, 'ecdsa'],
])('%s is refused, without being quoted', (_, text, reason, type = undefined) => {
  let error: Error | undefined;
  try {
    readAccountKey(text, type);
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toMatchObject({ code: 'invalid_argument', message: expect.stringMatching(reason) });
  expect(inspect(error)).not.toContain(text.replace(/^-.*\n/, '').slice(0, 16));
});
