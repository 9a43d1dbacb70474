import { generateKeyPairSync, sign } from 'node:crypto';
import { base64, sha256 } from './reference.js';

/** Signs notes (type 1) or cosigns them (type 4), straight from the C2SP texts and with none of the product's code. */
export function noteSigner(name, type = 1) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const typed = Buffer.concat([Buffer.of(type), publicKey.export({ type: 'spki', format: 'der' }).subarray(-32)]);
  const id = sha256(Buffer.from(`${name}\n`), typed).subarray(0, 4);
  const [prefix, time] =
    type === 4 ? ['cosignature/v1\ntime 258\n', Buffer.of(0, 0, 0, 0, 0, 0, 1, 2)] : ['', Buffer.of()];
  return {
    vkey: `${name}+${id.toString('hex')}+${base64(typed)}`,
    line: (text) =>
      `— ${name} ${base64(Buffer.concat([id, time, sign(null, Buffer.from(prefix + text), privateKey)]))}\n`,
  };
}
