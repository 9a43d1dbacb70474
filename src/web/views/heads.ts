import { signedTree } from '../../client/compare.js';
import { readSize, toBase64 } from '../../formats/hcs27/encoding.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { type Head, headOf, type TreeClaim } from '../../formats/hcs27/proofs.js';
import { go } from '../address.js';
import {
  actions,
  type Child,
  card,
  code,
  errorMark,
  form,
  formatNumber,
  html,
  jsonLine,
  link,
  mark,
  note,
  table,
  time,
} from '../dom.js';
import { PAGE_ROWS } from '../entry-table.js';
import { offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

const SHOWN_CHARACTERS = 10;

export const heads: View = async ({ session, query, show }) => {
  const latest = await session.latest();
  const all = BigInt(latest.treeSize) + 1n;
  const asked = query.before === undefined ? all : readSize(query.before, '"before"');
  const before = asked > all ? all : asked > 0n ? asked : 1n;
  // One head more than the page shows tells how many entries the page's oldest head added.
  const claims = await session.pages.heads(0, Number(before), PAGE_ROWS + 1);
  const rows = await Promise.all(
    claims.slice(0, PAGE_ROWS).map((claim, i) => rowOf(session, claim, claims.at(i + 1)?.treeSize, latest)),
  );
  const size = html('input', { inputmode: 'numeric', pattern: '[0-9]{1,16}', required: '' });
  const jump = (): void => go(`#/heads?before=${BigInt(size.value) + 1n}`);
  const pager = (): HTMLElement =>
    actions(
      before < all && link('#/heads', 'Newest'),
      claims.length > PAGE_ROWS && link(`#/heads?before=${claims[PAGE_ROWS - 1].treeSize}`, 'Older →'),
    );
  show(
    'Heads',
    note('A head is the size and the root of the tree, signed by the log. The log signs one each time that it grows.'),
    pager(),
    card(
      'Newest first',
      table(['Size', 'Signed', 'Added', 'Root', 'Key', 'Check'], rows),
      note(
        "“Verified” means that the signature holds and that the latest head extends this one. The times are the log's word, and so is that no head is left out.",
      ),
    ),
    pager(),
    form('Go', jump, html('label', {}, 'Go to the size', size)),
    await offlineCard(session, { [`head-${latest.treeSize}.json`]: jsonLine(latest) }, []),
  );
};

async function rowOf(session: Session, claim: TreeClaim, previous: bigint | undefined, latest: Head): Promise<Child[]> {
  const { treeSize, root } = claim;
  try {
    await session.keys.checkPast(claim);
    await session.proveFrom(signedTree(headOf(claim)), latest);
    const { timestamp, kid } = decodeHead(claim.signature as string);
    const isRevoked = await session.keys.isRevoked(claim);
    return [
      treeSize > 0n ? link(`#/consistency/${treeSize}/${latest.treeSize}`, formatNumber(treeSize)) : '0',
      time(timestamp),
      previous !== undefined && link(`#/entries?before=${treeSize}`, `+${formatNumber(treeSize - previous)}`),
      code(`${toBase64(root).slice(0, SHOWN_CHARACTERS)}…`),
      code(`${kid.slice(0, SHOWN_CHARACTERS)}…`),
      isRevoked ? mark('unsure', 'In the history, but its key is revoked') : mark('good', 'Verified'),
    ];
  } catch (error) {
    return [formatNumber(treeSize), errorMark(error)];
  }
}
