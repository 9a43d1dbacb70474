import type { Socket } from 'node:net';
import { nextStep, STEP_MS } from './scheduler.js';

/** A piece ends with a request's headers, if that gives it a length between these two. */
const MIN_PIECE_BYTES = 512;
const MAX_PIECE_BYTES = 16 * 1024;
const END_OF_HEADERS = Buffer.from('\r\n\r\n');

/**
 * Stands between a socket of Node's HTTP server and its parser, and passes the input on in small pieces. It pauses the
 * socket while `mustWait` is true, and the caller must resume the socket when that ends.
 * @param socket Node sets its `_paused` while it holds the connection back itself, and the parser must get nothing then
 */
export function meterInput(socket: Socket & { _paused?: boolean }, mustWait: () => boolean): void {
  // The server can read from any stream through its "data" listener, and reads a socket natively only for as long as
  // that has no other.
  const [parse] = socket.listeners('data') as ((piece: Buffer) => void)[];
  socket.off('data', parse).on('data', feed);
  // An empty push makes the stream ask for data again, in case the native reading had been stopped.
  socket.push(Buffer.alloc(0));
  let isYielding = false;

  function feed(chunk: Buffer): void {
    const began = performance.now();
    for (let rest = chunk; rest.length > 0 && !socket.destroyed; ) {
      if (isYielding || socket._paused || mustWait()) {
        socket.pause().unshift(rest);
        return;
      }
      const most = rest.subarray(0, MAX_PIECE_BYTES);
      const found = most.indexOf(END_OF_HEADERS, MIN_PIECE_BYTES);
      const piece = found < 0 ? most : most.subarray(0, found + END_OF_HEADERS.length);
      rest = rest.subarray(piece.length);
      parse(piece);
      if (performance.now() - began > STEP_MS) yieldToOthers();
    }
  }

  async function yieldToOthers(): Promise<void> {
    isYielding = true;
    await nextStep('parsing');
    isYielding = false;
    socket.resume();
  }
}
