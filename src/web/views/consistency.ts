import { checkExtends } from '../../client/prover.js';
import { readSize, toBase64 } from '../../formats/hcs27/encoding.js';
import { consistencyProofOf, readConsistencyProof, readHead } from '../../formats/hcs27/proofs.js';
import { verify } from '../../verify/index.js';
import {
  type Child,
  card,
  code,
  definitionList,
  errorVerdict,
  form,
  formatNumber,
  html,
  saveButton,
  verdict,
} from '../dom.js';
import { consistencyDrawing, spanDrawing } from '../drawings.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

export const consistency: View = async ({ session, parts, show }) => {
  const { treeSize } = await session.latest();
  const remembered = session.rememberedSize;
  const suggested =
    remembered && remembered !== '0' && remembered !== treeSize ? remembered : String((BigInt(treeSize) + 1n) / 2n);
  const [from = suggested, to = treeSize] = parts;
  const [older, newer] = [from, to].map((value) =>
    html('input', { value, inputmode: 'numeric', pattern: '[0-9]+', required: '' }),
  );
  function go(): void {
    location.hash = `#/consistency/${BigInt(older.value)}/${BigInt(newer.value)}`;
  }
  const controls = form('Prove', go, html('label', {}, 'Earlier size', older), html('label', {}, 'Later size', newer));
  const intro = html(
    'p',
    { class: 'muted' },
    'A consistency proof shows that the later tree begins with the earlier one: nothing in it was changed or removed.',
  );
  const result =
    from === '0'
      ? [verdict('unsure', 'Nothing to prove', 'Every tree extends the empty one.')]
      : await renderProof(session, from, to).catch((error) => [errorVerdict(error)]);
  show('Consistency', intro, controls, ...result);
};

async function renderProof(session: Session, from: string, to: string): Promise<Child[]> {
  const [oldSize, newSize] = [readSize(from, 'the earlier size'), readSize(to, 'the later size')];
  const answer = readConsistencyProof(await session.transport.json(`v1/proofs/consistency/${oldSize}/${newSize}`));
  const proof = consistencyProofOf({ ...answer, oldSize, newSize });
  // The proof ties the two roots together, and the signed head then vouches for the later one.
  await verify(proof, { root: answer.oldRoot, size: oldSize });
  const signedHead = await session.latest();
  const path = await checkExtends(session.transport, { treeSize: newSize, root: answer.newRoot }, readHead(signedHead));
  const saved = { ...proof, signedHead, signedHeadPath: path.map((hash) => toBase64(hash)) };
  const { oldRootHash, newRootHash, consistencyPath } = proof;
  const roots = definitionList(['Earlier root', code(oldRootHash)], ['Later root', code(newRootHash)]);
  const legend = html(
    'p',
    { class: 'muted' },
    'The green parts alone give the earlier root. With the amber ones they give the later.',
  );
  return [
    verdict(
      'good',
      'Verified',
      `The tree of size ${formatNumber(to)} extends that of size ${formatNumber(from)}, and is part of what the log has signed.`,
    ),
    html(
      'div',
      { class: 'columns' },
      html(
        'div',
        {},
        card(
          'The two trees',
          spanDrawing(Number(from), Number(to)),
          roots,
          html('p'),
          saveButton('Save the proof', `consistency-${from}-${to}.json`, saved),
        ),
      ),
      card(
        'How they join',
        legend,
        consistencyDrawing(Number(from), Number(to), oldRootHash, consistencyPath, newRootHash),
      ),
    ),
  ];
}
