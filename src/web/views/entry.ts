import { printable, VerificationError } from '../../errors.js';
import { readLeaf, toHex } from '../../formats/hcs27/encoding.js';
import { inclusionProofOf, readInclusionProof } from '../../formats/hcs27/proofs.js';
import { verify } from '../../verify/index.js';
import { card, code, definitionList, errorVerdict, formatNumber, html, saveButton, verdict } from '../dom.js';
import { inclusionDrawing } from '../drawings.js';
import { searchForm } from './search.js';
import type { View } from './view.js';

export const entry: View = async ({ session, parts, show }) => {
  const leaf = readLeaf(parts[0] ?? '');
  const name = typeof leaf === 'bigint' ? String(leaf) : toHex(leaf);
  const proof = inclusionProofOf(readInclusionProof(await session.transport.json(`v1/proofs/inclusion/${name}`)));
  const { leafIndex, leafHash, treeSize, rootHash, path } = proof;
  if (name !== leafIndex && name !== leafHash)
    throw new VerificationError('entry', 'the log answered with the proof of another leaf');
  const { body } = await session.transport.request(`v1/entries/${leafIndex}`);

  const outcome = await (async () => {
    // The head is accepted first, because that may follow a key rotation to the key that the proof needs.
    await session.accept(proof);
    await verify(proof, { keys: await session.keys.jwks(), leaf: body });
    return verdict(
      'good',
      'Verified',
      `This entry is at index ${formatNumber(leafIndex)} of ${formatNumber(treeSize)}, under a head that the log has signed.`,
    );
  })().catch(errorVerdict);

  const neighbour = (index: bigint, label: string): HTMLElement | false =>
    index >= 0n && index < BigInt(treeSize) && html('a', { href: `#/entries/${index}` }, label);
  const details = card(
    'Its proof',
    definitionList(['Leaf hash', code(leafHash)], ['Root', code(rootHash)], ['Path', `${path.length} hashes`]),
    html('p'),
    saveButton('Save the proof', `proof-${leafIndex}.json`, proof),
  );
  const drawing = inclusionDrawing(Number(leafIndex), Number(treeSize), leafHash, path, rootHash);
  show(
    `Entry ${formatNumber(leafIndex)}`,
    outcome,
    html(
      'p',
      {},
      neighbour(BigInt(leafIndex) - 1n, '← Previous'),
      ' \u2003',
      neighbour(BigInt(leafIndex) + 1n, 'Next →'),
    ),
    html(
      'div',
      { class: 'columns' },
      html('div', {}, card('The entry', html('pre', { tabindex: 0 }, indented(body))), details),
      card(
        'Its way to the root',
        html('p', { class: 'muted' }, 'From the bottom up, the leaf is hashed with each box in turn.'),
        drawing,
      ),
    ),
    searchForm(),
  );
};

/** Indents the exact text that was hashed. Parsing it instead would hide a repeated key and reorder others. */
function indented(bytes: Uint8Array): string {
  let depth = 0;
  const newline = (): string => `\n${'  '.repeat(Math.max(0, Math.min(depth, 20)))}`;
  return printable(new TextDecoder().decode(bytes)).replace(/"(?:[^"\\]|\\.)*"|\{\}|\[\]|[{}[\],:]/g, (token) => {
    if (token.length > 1) return token;
    depth += '{['.includes(token) ? 1 : '}]'.includes(token) ? -1 : 0;
    return token === ':' ? ': ' : '}]'.includes(token) ? newline() + token : token + newline();
  });
}
