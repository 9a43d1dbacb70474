// Clients that write HTTP by hand, to do what `fetch` never would.
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { TOKEN } from './logs.js';

export const getText = (path, headers = '') => `GET ${path} HTTP/1.1\r\nHost: a\r\n${headers}\r\n`;

export const postText = (path, body, length = body.length) =>
  `POST ${path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${TOKEN}\r\nContent-Length: ${length}\r\n\r\n${body}`;

/** Sends `text` on a new connection, which reads no more than its first buffer unless the test does. */
export function rawRequest(url, text) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
  socket.write(text);
  onTestFinished(() => socket.destroy());
  return socket;
}

/** Sends `text`, closes the sending side, and returns every answer. Bodies must not hold a status line. */
export async function answersTo(url, text) {
  const all = Buffer.concat(await rawRequest(url, text).end().toArray()).toString();
  return all
    .split(/(?=HTTP\/1\.1 \d{3} )/)
    .map((answer) => ({ status: Number(answer.slice(9, 12)), body: answer.slice(answer.indexOf('\r\n\r\n') + 4) }));
}
