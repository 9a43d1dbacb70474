// A C2SP tlog-proof and a tlog-witness add-checkpoint request. Both consist of a line with a number, a Merkle path, a
// blank line and a signed checkpoint.
import { quote } from '../../errors.js';
import { fromBase64, fromDecimal } from '../hcs27/encoding.js';
import { decodeBase64 } from './keys.js';
import { malformed } from './note.js';

export const TLOG_PROOF_HEADER = 'c2sp.org/tlog-proof@v1';
/** The limit that tlog-witness sets on a consistency path. It is also enough for inclusion in any tree below 2^63. */
const MAX_PATH = 63;

interface PathMessage {
  number: bigint;
  path: Uint8Array[];
  note: string;
}

function write(firstLines: string[], path: string[], note: string): string {
  return `${[...firstLines, ...path].join('\n')}\n\n${note}`;
}

function read(what: string, keyword: string, text: string): PathMessage {
  const split = text.indexOf('\n\n');
  if (split < 0) throw malformed(what, 'it has no blank line before its checkpoint');
  const [first, ...lines] = text.slice(0, split).split('\n');
  const number = first.startsWith(`${keyword} `) ? fromDecimal(first.slice(keyword.length + 1)) : undefined;
  if (number === undefined) throw malformed(what, `expected "${keyword}" and a number, got ${quote(first)}`);
  if (lines.length > MAX_PATH) throw malformed(what, `its path passes the limit of ${MAX_PATH} hashes`);
  const path = lines.map((line) => {
    const hash = fromBase64(line);
    if (!hash) throw malformed(what, `expected a hash in base64, got ${quote(line)}`);
    return hash;
  });
  return { number, path, note: text.slice(split + 2) };
}

export function writeTlogProof(index: bigint | number, path: string[], note: string): string {
  return write([TLOG_PROOF_HEADER, `index ${index}`], path, note);
}

/**
 * In the result, `number` is the leaf's index. The optional `extra` line is dropped, because no signature covers it.
 */
export function readTlogProof(text: string): PathMessage {
  const [start, extra = ''] = /^c2sp\.org\/tlog-proof@v1\n(?:extra (.*)\n)?/.exec(text) ?? [];
  if (!start) throw malformed('a tlog-proof', `it must start with the line ${TLOG_PROOF_HEADER}`);
  if (!decodeBase64(extra)) throw malformed('a tlog-proof', 'its extra line is not base64');
  return read('a tlog-proof', 'index', text.slice(start.length));
}

/** The media type of a witness's 409 answer, whose body is the tree size that the witness holds. */
export const SIZE_TYPE = 'text/x.tlog.size';

export function writeAddCheckpoint(oldSize: bigint | number, path: string[], note: string): string {
  return write([`old ${oldSize}`], path, note);
}

/** In the result, `number` is the tree size that the sender believes the witness to hold. */
export function readAddCheckpoint(text: string): PathMessage {
  return read('an add-checkpoint request', 'old', text);
}
