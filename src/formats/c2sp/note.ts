// C2SP signed-note, and tlog-checkpoint, the text that a log signs in such a note.
import { base64, hex } from '@scure/base';
import { quote, VerificationError } from '../../errors.js';
import { fromBase64, fromDecimal, toBase64 } from '../hcs27/encoding.js';
import { concatenate } from '../json/text.js';
import { decodeBase64, KEY_NAME, type NoteKey } from './keys.js';

/** The limit leaves room for 16 post-quantum signatures. */
export const MAX_NOTE_LENGTH = 128 * 1024;
const MAX_SIGNATURES = 100;

interface NoteSignature {
  name: string;
  id: string;
  bytes: Uint8Array;
  /** The whole signature line, with its newline. */
  line: string;
}

interface Note {
  /** The signed text, which ends in a newline. */
  text: string;
  signatures: NoteSignature[];
}

export interface Checkpoint {
  origin: string;
  treeSize: bigint;
  root: Uint8Array;
}

export function malformed(what: string, reason: string): VerificationError {
  return new VerificationError('format', `this is not ${what}: ${reason}`);
}

/** Splits a note into its text and its signatures, without verifying them. */
export function readNote(note: string): Note {
  if (note.length > MAX_NOTE_LENGTH)
    throw malformed('a signed note', `it passes the limit of ${MAX_NOTE_LENGTH} characters`);
  if (/[^\n -\u{10ffff}]|\p{Cs}/u.test(note)) throw malformed('a signed note', 'it holds a control character');
  const split = note.lastIndexOf('\n\n');
  if (split < 0) throw malformed('a signed note', 'it has no blank line before its signatures');
  return { text: note.slice(0, split + 1), signatures: readSignatures(note.slice(split + 2)) };
}

export function readSignatures(block: string): NoteSignature[] {
  const lines = block.split('\n');
  if (lines.pop() !== '' || lines.length === 0 || lines.length > MAX_SIGNATURES) {
    throw malformed('a signed note', `it must end in 1 to ${MAX_SIGNATURES} signature lines, each with a newline`);
  }
  return lines.map((line) => {
    const [, name = '', encoded = ''] = /^— ([^ ]+) ([^ ]+)$/.exec(line) ?? [];
    const bytes = decodeBase64(encoded);
    if (!KEY_NAME.test(name) || !bytes || bytes.length < 5) throw malformed('a signature line', quote(line));
    return { name, id: hex.encode(bytes.subarray(0, 4)), bytes: bytes.subarray(4), line: `${line}\n` };
  });
}

export function signatureLine({ name, id }: NoteKey, signature: Uint8Array): string {
  return `— ${name} ${base64.encode(concatenate([hex.decode(id), signature]))}\n`;
}

/**
 * Returns the note's valid signature by each of `keys` that signed it. Signatures by other keys are ignored. An invalid
 * signature that names one of `keys` throws.
 */
export function signaturesBy(keys: readonly NoteKey[], { text, signatures }: Note): Map<NoteKey, NoteSignature> {
  const valid = new Map<NoteKey, NoteSignature>();
  for (const signature of signatures) {
    const key = keys.find(({ name, id }) => name === signature.name && id === signature.id);
    // As in Go's note package, only the first signature of each key is checked.
    if (!key || valid.has(key)) continue;
    if (!key.verifies(text, signature.bytes)) {
      throw new VerificationError('signature', `the signature was not made by the key ${quote(key.name)}`);
    }
    valid.set(key, signature);
  }
  return valid;
}

export function checkpointText({ origin, treeSize, root }: Checkpoint): string {
  return `${origin}\n${treeSize}\n${toBase64(root)}\n`;
}

export function readCheckpoint(text: string): Checkpoint {
  const lines = text.slice(0, -1).split('\n');
  const [treeSize, root] = [fromDecimal(lines[1] ?? ''), fromBase64(lines[2] ?? '')];
  if (lines.includes('') || treeSize === undefined || !root) {
    throw malformed('a checkpoint', 'expected an origin, a decimal size and a base64 root, a line each');
  }
  return { origin: lines[0], treeSize, root };
}
