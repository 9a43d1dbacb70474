import { TreeringError } from '../../errors.js';
import { isReceipt } from '../../formats/cose/receipt.js';
import { decodeUtf8, toUtf8 } from '../../formats/json/text.js';
import { isOts } from '../../formats/opentimestamps/codec.js';
import { LOOKUP } from '../../formats/rules/lookup.js';
import { describeVerdict } from '../../verify/describe.js';
import { type VerifyOptions, verify } from '../../verify/index.js';
import { readGivenReceipt } from '../../verify/receipt.js';
import { isBinaryProof } from '../../verify/recognise.js';
import { errorVerdict, form, html, quietButton, verdict } from '../dom.js';
import { MAX_PROOF_BYTES, TextOrFileInput } from '../text-or-file.js';
import type { View } from './view.js';

const MAX_LEAF_BYTES = 256 * 1024 * 1024;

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
    if (['fork', 'rollback', 'false-index'].includes(shown.kind)) return verdict('bad', 'The evidence holds', detail);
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
