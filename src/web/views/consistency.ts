import { type EarlierTree, treeIn } from '../../audit/extension.js';
import { checkExtends } from '../../client/prover.js';
import { messageOf, TreeringError, VerificationError } from '../../errors.js';
import { readSize, toBase64 } from '../../formats/hcs27/encoding.js';
import { consistencyProofOf, type Head, readConsistencyProof, readHead } from '../../formats/hcs27/proofs.js';
import { isJsonObject, readJson } from '../../formats/json/parse.js';
import { decodeUtf8, toUtf8 } from '../../formats/json/text.js';
import type { Consistency } from '../../formats/merkle/check.js';
import { verify } from '../../verify/index.js';
import { go } from '../address.js';
import {
  type Child,
  card,
  code,
  definitionList,
  errorVerdict,
  form,
  formatNumber,
  html,
  jsonLine,
  note,
  verdict,
} from '../dom.js';
import { consistencyDrawing, spanDrawing } from '../drawings.js';
import { offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import { MAX_PROOF_BYTES, TextOrFileInput } from '../text-or-file.js';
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
  const sizes = form(
    'Prove',
    () => go(`#/consistency/${BigInt(older.value)}/${BigInt(newer.value)}`),
    html('label', {}, 'Earlier size', older),
    html('label', {}, 'Later size', newer),
  );

  const saved = new TextOrFileInput('Your saved head', 'A head, a proof, a lookup or a checkpoint', 2, MAX_PROOF_BYTES);
  let result = html('div', {}, ...(await betweenSizes(session, from, to).catch((error) => [errorVerdict(error)])));
  /** Gives a new, empty place for a result, so that a verdict never appears beside an input that it was not about. */
  function clearResult(): HTMLElement {
    const old = result;
    result = html('div');
    old.replaceWith(result);
    return result;
  }
  async function checkSaved(): Promise<void> {
    const place = clearResult();
    place.append(html('div', {}, ...(await fromSaved(session, saved).catch((error) => [errorVerdict(error)]))));
    place.querySelector('.verdict')?.scrollIntoView({ block: 'nearest' });
  }
  for (const name of ['input', 'drop']) saved.element.addEventListener(name, clearResult);
  saved.element.classList.add('fields');
  show(
    'Consistency',
    note(
      'A consistency proof shows that the later tree begins with the earlier one: nothing in it was changed or removed.',
    ),
    html(
      'div',
      { class: 'columns' },
      card('From a head that you saved', form('Check', checkSaved, saved.element)),
      card(
        'Between two sizes',
        note('The log supplies both roots. Only a head that you saved shows what it was before.'),
        sizes,
      ),
    ),
    result,
  );
};

async function betweenSizes(session: Session, from: string, to: string): Promise<Child[]> {
  const [oldSize, newSize] = [readSize(from, 'the earlier size'), readSize(to, 'the later size')];
  if (oldSize === 0n) return [nothingToProve()];
  const answer = readConsistencyProof(await session.transport.json(`v1/proofs/consistency/${oldSize}/${newSize}`));
  const proof = { ...answer, oldSize, newSize };
  // The proof ties the two roots together, and the signed head then vouches for the later one.
  await verify(consistencyProofOf(proof), { root: answer.oldRoot, size: oldSize });
  const head = await session.latest();
  const pathToHead = await checkExtends(session.transport, { treeSize: newSize, root: answer.newRoot }, readHead(head));
  const detail = `The tree of size ${formatNumber(to)} extends that of size ${formatNumber(from)}, and is part of what the log has signed.`;
  return [verdict('good', 'Verified', detail), ...(await proofCards(session, proof, head, pathToHead))];
}

async function fromSaved(session: Session, input: TextOrFileInput): Promise<Child[]> {
  const earlier = readSavedTree(await input.bytes());
  const head = await session.latest();
  const isHead = typeof earlier.signed === 'object';
  try {
    if (isHead) await session.keys.checkPast(readHead(earlier.signed));
  } catch (error) {
    const detail = `This log's keys do not vouch for the saved head, which may be of another log: ${messageOf(error)}`;
    return [verdict('unsure', 'Not a head of this log', detail)];
  }
  if (earlier.treeSize === 0n) return [nothingToProve()];
  const { treeSize: newSize, root: newRoot } = readHead(head);
  try {
    const path = await session.proveFrom(earlier, head);
    const proof = { oldSize: earlier.treeSize, oldRoot: earlier.root, newSize, newRoot, path };
    const detail = `The log's latest head, of size ${formatNumber(newSize)}, extends the tree of size ${formatNumber(earlier.treeSize)} that you saved.`;
    return [verdict('good', 'Verified', detail), ...(await proofCards(session, proof, head, []))];
  } catch (error) {
    if (isHead || !(error instanceof VerificationError)) throw error;
    const doubt = 'Only the size and the root in your file were used, so check that it is of this log.';
    return [errorVerdict(error), note(doubt)];
  }
}

function readSavedTree(bytes: Uint8Array | undefined): EarlierTree {
  if (!bytes) throw new TreeringError('invalid_argument', 'paste or drop a head first');
  const text = decodeUtf8(toUtf8(bytes));
  const value = text.trimStart().startsWith('{') ? readJson(text) : text;
  return treeIn(isJsonObject(value) ? (value.noticeProof ?? value) : value);
}

function nothingToProve(): HTMLElement {
  return verdict('unsure', 'Nothing to prove', 'Every tree extends the empty one.');
}

/** `pathToHead` proves that `signedHead` extends the proof's later tree. */
async function proofCards(
  session: Session,
  consistent: Consistency,
  signedHead: Head,
  pathToHead: Uint8Array[],
): Promise<Child[]> {
  const proof = consistencyProofOf(consistent);
  const { oldTreeSize, newTreeSize, oldRootHash, newRootHash, consistencyPath } = proof;
  const [from, to] = [Number(oldTreeSize), Number(newTreeSize)];
  const file = jsonLine({ ...proof, signedHead, signedHeadPath: pathToHead.map((hash) => toBase64(hash)) });
  const flags = ['--root', oldRootHash, '--size', oldTreeSize];
  const roots = definitionList(['Earlier root', code(oldRootHash)], ['Later root', code(newRootHash)]);
  return [
    html(
      'div',
      { class: 'columns' },
      html(
        'div',
        {},
        card('The two trees', spanDrawing(from, to), roots),
        await offlineCard(session, { [`consistency-${from}-${to}.json`]: file }, flags),
      ),
      card(
        'How they join',
        note('The green parts alone give the earlier root. With the amber ones they give the later.'),
        consistencyDrawing(from, to, oldRootHash, consistencyPath, newRootHash),
      ),
    ),
  ];
}
