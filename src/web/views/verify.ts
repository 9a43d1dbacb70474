import { TreeringError } from '../../errors.js';
import { isReceipt } from '../../formats/cose/receipt.js';
import { LIMITS } from '../../formats/json/limits.js';
import { decodeUtf8, encodeUtf8, toUtf8 } from '../../formats/json/text.js';
import { isOts } from '../../formats/opentimestamps/codec.js';
import { LOOKUP } from '../../formats/rules/lookup.js';
import { describeVerdict } from '../../verify/describe.js';
import { type VerifyOptions, verify } from '../../verify/index.js';
import { readGivenReceipt } from '../../verify/receipt.js';
import { isBinaryProof } from '../../verify/recognise.js';
import { errorVerdict, form, html, quietButton, verdict } from '../dom.js';
import type { View } from './view.js';

/** The answer to a batch of 10,000 entries fits within this. */
const MAX_PROOF_BYTES = 32 * 1024 * 1024;
const MAX_LEAF_BYTES = 256 * 1024 * 1024;

/** An input for pasted text, or for a file that is chosen or dropped. A file's bytes are kept as they are. */
class TextOrFileInput {
  readonly element: HTMLElement;
  readonly #area: HTMLTextAreaElement;
  readonly #limit: number;
  #file: File | undefined;

  constructor(label: string, placeholder: string, rows: number, limit: number = LIMITS.entryTextBytes) {
    this.#limit = limit;
    this.#area = html('textarea', { placeholder, rows, spellcheck: 'false' });
    const chooser = html('input', { type: 'file', 'aria-label': `Choose a file: ${label.toLowerCase()}` });
    this.element = html('div', { class: 'field' }, html('label', {}, label, this.#area), chooser);
    chooser.addEventListener('change', () => this.#take(chooser.files?.[0]));
    this.#area.addEventListener('input', () => {
      this.#file = undefined;
    });
    this.element.addEventListener('dragover', (event) => event.preventDefault());
    this.element.addEventListener('drop', (event) => {
      if (!event.dataTransfer?.files[0]) return;
      event.preventDefault();
      this.#take(event.dataTransfer.files[0]);
    });
  }

  set text(text: string) {
    this.#file = undefined;
    this.#area.value = text;
  }

  async bytes(): Promise<Uint8Array | undefined> {
    const size = this.#file?.size ?? this.#area.value.length;
    if (size > this.#limit)
      throw new TreeringError('invalid_argument', `an input passes its limit of ${this.#limit} bytes`);
    if (this.#file) return new Uint8Array(await this.#file.arrayBuffer());
    return this.#area.value.trim() ? encodeUtf8(this.#area.value) : undefined;
  }

  #take(file: File | undefined): void {
    this.text = file ? `(the file ${file.name})` : '';
    this.#file = file;
  }
}

/** Tells keys, a root, a block header and a policy apart by their shape. */
function trustIn(bytes: Uint8Array | undefined): VerifyOptions {
  const text = bytes && decodeUtf8(toUtf8(bytes)).trim();
  if (!text) return {};
  if (text.startsWith('{') || text.startsWith('-----BEGIN')) return { keys: text };
  if (/^[\da-f]{160}$/i.test(text)) return { header: text };
  return /\s|\+[\da-f]{8}\+.{44}/.test(text) ? { policy: text } : { root: text };
}

/** The answer to a lookup is checked against conditions, which are given in place of an entry. */
function conditionsFor(proof: Uint8Array, subject: Uint8Array | undefined): string[] | undefined {
  if (!subject || isBinaryProof(proof) || !decodeUtf8(toUtf8(proof)).includes(`"${LOOKUP}"`)) return;
  return decodeUtf8(toUtf8(subject))
    .split(/\r?\n/)
    .filter((line) => line !== '');
}

/** A COSE receipt of consistency needs both keys and the old root, so that root is given in place of an entry. */
function oldRootFor(proof: Uint8Array, subject: Uint8Array | undefined): string | undefined {
  if (subject && isReceipt(proof) && readGivenReceipt(proof).inclusions.length === 0)
    return decodeUtf8(toUtf8(subject));
}

export const verifyView: View = async ({ session, show }) => {
  const proof = new TextOrFileInput(
    'The proof',
    'HCS-27, C2SP, TrackForge, STAC, a seal, evidence of a fork, an .ots file or a COSE receipt',
    6,
    MAX_PROOF_BYTES,
  );
  const trust = new TextOrFileInput(
    'What you trust',
    'A JWKS or PEM key, a root, a C2SP key or policy, or a Bitcoin block header',
    6,
  );
  const subject = new TextOrFileInput(
    'The entry or file that it is of (optional)',
    'Without it, only a hash is proved. For a lookup, its conditions, one a line. For a COSE receipt of consistency, the old root',
    3,
    MAX_LEAF_BYTES,
  );
  const seal = new TextOrFileInput(
    'Its seal (optional)',
    "For a batch or STAC proof, to check it with a log's keys",
    3,
  );
  const result = html('div');

  async function check(): Promise<HTMLElement> {
    const [given, trusted, entry, sealed] = await Promise.all(
      [proof, trust, subject, seal].map((field) => field.bytes()),
    );
    if (!given) throw new TreeringError('invalid_argument', 'paste or drop a proof first');
    const options = trustIn(trusted);
    const isJson = !isOts(given) && entry?.subarray(0, 64).includes(0x7b);
    const where = conditionsFor(given, entry);
    const root = oldRootFor(given, entry);
    const about = where ? { where } : root ? { root } : isJson ? { entry } : { leaf: entry };
    const shown = await verify(given, { ...options, seal: sealed, ...about });
    const detail = describeVerdict(shown, { entry: entry && 'given', root: options.root, header: options.header });
    if (['fork', 'two-successors', 'rollback', 'false-index'].includes(shown.kind))
      return verdict('bad', 'The evidence holds', detail);
    return shown.kind === 'consistency' && shown.vacuous && !shown.signature
      ? verdict('unsure', 'It shows nothing', detail)
      : verdict('good', 'Verified', detail.replace('Verified: ', ''));
  }

  const ownKeys = quietButton("Use this log's keys", async () => {
    try {
      await session.latest();
      trust.text = JSON.stringify(await session.keys.jwks());
    } catch (error) {
      result.replaceChildren(errorVerdict(error));
    }
  });
  const fields = html(
    'div',
    { class: 'columns fields' },
    ...[proof, trust, subject, seal].map(({ element }) => element),
  );
  const submit = async (): Promise<void> => result.replaceChildren(await check().catch(errorVerdict));
  // The verdict is cleared when an input changes, so that it never appears beside inputs that it was not about.
  for (const name of ['input', 'drop']) fields.addEventListener(name, () => result.replaceChildren());
  show(
    'Verify a proof',
    html(
      'p',
      { class: 'muted' },
      'Paste or drop a proof from any log. It is checked in this browser, and nothing is uploaded.',
    ),
    form('Verify', submit, fields, ownKeys),
    result,
  );
};
