import { standIn } from './logs.js';
import { hex, sha256 } from './reference.js';

export const HEIGHT = 300;
const BITCOIN = Buffer.from('000588960d73d7190102ac02', 'hex');

/** A stand-in OpenTimestamps calendar and Esplora in one. `confirm` puts the last commitment in a block of trivial work. */
export async function calendar() {
  const state = { url: '', digests: [], asked: [], header: '', confirm };
  let commitment = Buffer.alloc(0);
  let confirmed = '';
  const hashOf = (header) => hex(sha256(sha256(header)).reverse());
  function confirm() {
    const header = Buffer.concat([
      Buffer.alloc(36),
      sha256(commitment),
      Buffer.from('00f15365ffff7f2000000000', 'hex'),
    ]);
    while (hashOf(header) > '7f') header[76]++;
    [confirmed, state.header] = [hex(commitment), hex(header)];
  }
  state.url = await standIn(async (request, path) => {
    state.asked.push(path);
    if (path === '/digest') {
      const digest = Buffer.from(await request.arrayBuffer());
      const [salt, uri] = [Buffer.from(new URL(state.url).port.padStart(8)), Buffer.from(state.url)];
      state.digests.push(hex(digest));
      commitment = Buffer.concat([digest, salt]);
      return new Response(
        Buffer.concat([
          Buffer.of(0xf0, 8),
          salt,
          Buffer.from('0083dfe30d2ef90c8e', 'hex'),
          Buffer.of(uri.length + 1, uri.length),
          uri,
        ]),
      );
    }
    if (confirmed && path === `/timestamp/${confirmed}`) return new Response(Buffer.concat([Buffer.of(0x08), BITCOIN]));
    if (path === `/block-height/${HEIGHT}`) return new Response(hashOf(Buffer.from(state.header, 'hex')));
    return path.endsWith('/header')
      ? new Response(state.header)
      : new Response('Pending confirmation in Bitcoin blockchain', { status: 404 });
  });
  return state;
}
