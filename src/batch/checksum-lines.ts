// Reads the output of checksum tools, which has one digest on a line. A line that is not understood is an error,
// because a batch that silently lacks a file is found out only when that file's proof is needed.
import { quote, type TreeringError } from '../errors.js';
import {
  badLine,
  describeNonDigest,
  digestIn,
  isBlank,
  LONG_HEX,
  NAMES_DIGEST,
  NAMES_OTHER_ALGORITHM,
  NAMES_SHA256,
} from './digest-text.js';

/** `HEX  name`, from sha256sum. A backslash starts the line if the name has escapes. */
const DIGEST_FIRST = /^\\?([0-9a-f]{64})(\s.*)?$/is;
/** What follows such a digest if several columns or lines of digests have run together. */
const SECOND_DIGEST = /(^\s+|\t *)[0-9a-f]{64}(\s|$)| [0-9a-f]{64}\s/i;
/** What follows it if the file is named by a digest, as in a content-addressed store. */
const DIGEST_AS_NAME = /^ [ *][0-9a-f]{64}$/i;
/** `SHA256 (name) = HEX`, from BSD and `sha256sum --tag`, and `SHA2-256(name)= HEX` or `(stdin)= HEX`, from OpenSSL. */
const TAGGED = /^\\?([\w/-]*) *\(.*\) ?= ?(\S{1,200})$/s;
/** The lines around a digest that come from certutil and from PowerShell's Format-List. */
const DECORATION = /^(SHA256 hash of .*:$|CertUtil: -hashfile command completed|Algorithm +: SHA256$|Path +:)/;

/** Whether a line has one of the two layouts that `sha256sum --check` reads. */
export function isChecksumLine(text: string): boolean {
  return DIGEST_FIRST.test(text.trim()) || TAGGED.test(text.trim());
}

export class ChecksumLines {
  readonly #note: (line: string) => void;
  #linesRead = 0;
  #hasDigests = false;
  #heading: string | undefined;
  /** The first line that was not understood. It was a title if a heading follows before any digest. */
  #unexplained: TreeringError | undefined;
  /** Inside the armour of a clear-signed list, the line that ends the part to skip. */
  #skipUntil: string | undefined;

  constructor(note: (line: string) => void) {
    this.#note = note;
  }

  /** Returns the digests on the list's next lines, concatenated. */
  read(lines: string[]): Uint8Array {
    const firstLine = this.#linesRead + 1;
    this.#linesRead += lines.length;
    const plain = this.#hasDigests && this.#skipUntil === undefined ? readPlainLines(lines) : undefined;
    return plain ?? Buffer.from(lines.map((text, i) => this.#readLine(text, firstLine + i) ?? '').join(''), 'hex');
  }

  /** Returns the digest on a line in hex, or undefined for a line that rightly has none. */
  #readLine(given: string, line: number): string | undefined {
    const text = given.trim();
    const digest = this.#isArmour(text, line) ? undefined : this.#digestOn(text, line);
    if (digest === undefined) return;
    if (this.#unexplained) throw this.#unexplained;
    this.#hasDigests = true;
    return digest;
  }

  end(): void {
    if (this.#unexplained) throw this.#unexplained;
  }

  #isArmour(text: string, line: number): boolean {
    if (this.#skipUntil !== undefined) {
      if (isChecksumLine(text)) throw badLine(line, 'a digest stands inside the armour of a PGP signature');
      if (text === this.#skipUntil) this.#skipUntil = undefined;
    } else if (text === '-----BEGIN PGP SIGNED MESSAGE-----') {
      this.#note('its PGP signature is not checked');
      this.#skipUntil = '';
    } else if (text === '-----BEGIN PGP SIGNATURE-----') this.#skipUntil = '-----END PGP SIGNATURE-----';
    else return false;
    return true;
  }

  #digestOn(text: string, line: number): string | undefined {
    const first = DIGEST_FIRST.exec(text);
    if (first) {
      if (first[2] && SECOND_DIGEST.test(first[2]) && !DIGEST_AS_NAME.test(first[2])) throw tooMany(line);
      return first[1];
    }
    if (text[0] === '#' || text[0] === ';') {
      const rest = text.slice(1);
      if (/^[^\s#;]/.test(rest) && !isChecksumLine(rest) && digestsAmong(rest).length > 0)
        throw badLine(line, `it may be a comment or a file's name; put a space after "${text[0]}", or "./" before it`);
      return;
    }
    if (isBlank(text) || DECORATION.test(text) || text === this.#heading) return;
    const digest = taggedDigest(text, line) ?? soleDigest(text, line);
    if (digest === undefined) this.#takeAsTitle(text, line);
    return digest;
  }

  #takeAsTitle(text: string, line: number): void {
    const mayBeTable = !this.#hasDigests && /[,;\t|]/.test(text);
    const hint = mayBeTable ? '; if this is a table, none of its first rows has such a digest in a cell' : '';
    const error = badLine(line, describeNonDigest(text) + hint);
    if (this.#hasDigests || this.#heading !== undefined || LONG_HEX.test(text)) throw this.#unexplained ?? error;
    this.#unexplained ??= error;
    // A colon or a dot suggests a tool's message or a file's name.
    if (!NAMES_DIGEST.test(text) || /[.,;]|: /.test(text)) return;
    if (NAMES_OTHER_ALGORITHM.test(text) && !NAMES_SHA256.test(text)) throw otherAlgorithm(text, line);
    [this.#heading, this.#unexplained] = [text, undefined];
    this.#note(`reading the digests below the header in line ${line}`);
  }
}

/** A fast path for the long lists of sha256sum. It leaves the check of the digits to the decoder, which stops at a bad one. */
function readPlainLines(lines: string[]): Uint8Array | undefined {
  if (!lines.every((text) => /^\w{64}(?: [ *]\S+)?$/.test(text))) return;
  const digests = Buffer.from(lines.map((text) => text.slice(0, 64)).join(''), 'hex');
  return digests.length === lines.length * 32 ? digests : undefined;
}

function taggedDigest(text: string, line: number): string | undefined {
  const [, tag, value] = TAGGED.exec(text) ?? [];
  if (tag === undefined) return;
  if (tag !== '' && (!NAMES_SHA256.test(tag) || /hmac/i.test(tag))) throw otherAlgorithm(tag, line);
  return digestIn(value, tag !== '');
}

/** In any other layout, such as `name HEX` or `sha256:HEX name`, exactly one word of the line must be a digest. */
function soleDigest(text: string, line: number): string | undefined {
  const [firstWord] = text.split(/\s/, 1);
  // This is the line of md5sum or sha512sum, and any digest on it is the file's name.
  if (/^\\?[0-9a-f]{32,}$/i.test(firstWord)) return;
  const digests = digestsAmong(text);
  if (digests.length > 1) throw tooMany(line);
  const isLabel = digests.length > 0 && /^[\w/-]+:?$/.test(firstWord) && !digestIn(firstWord);
  if (isLabel && firstWord.search(NAMES_OTHER_ALGORITHM) === 0) throw otherAlgorithm(firstWord, line);
  return digests[0];
}

function digestsAmong(text: string): string[] {
  return text.split(/\s+/).flatMap((word) => digestIn(word) ?? []);
}

function tooMany(line: number): TreeringError {
  return badLine(line, 'it holds more than one digest; if the list is a table, choose one with --column');
}

function otherAlgorithm(name: string, line: number): TreeringError {
  return badLine(line, `it is labelled ${quote(name)}, and a batch takes only SHA-256 digests`);
}
