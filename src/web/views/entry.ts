import { VerificationError } from '../../errors.js';
import { readLeaf, toHex } from '../../formats/hcs27/encoding.js';
import { type InclusionProof, inclusionProofOf, readInclusionProof } from '../../formats/hcs27/proofs.js';
import type { JsonObject } from '../../formats/json/parse.js';
import { valuesOf } from '../../formats/rules/fields.js';
import type { Index } from '../../formats/rules/indexes.js';
import { describeWhere } from '../../verify/describe.js';
import { verify } from '../../verify/index.js';
import { addressOf } from '../address.js';
import {
  actions,
  type Child,
  card,
  code,
  definitionList,
  errorMark,
  errorVerdict,
  formatCount,
  formatNumber,
  html,
  jsonBlock,
  jsonLine,
  link,
  mark,
  note,
  verdict,
} from '../dom.js';
import { inclusionDrawing } from '../drawings.js';
import { loggedTime } from '../entry-table.js';
import { describeNotice, issuerOf, type LogEntry, logEntryOf } from '../log-entries.js';
import { LogRules } from '../log-rules.js';
import { offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

const MAX_LINKS_OF_INDEX = 5;

export const entry: View = async ({ session, parts, show }) => {
  const leaf = readLeaf(parts[0]);
  const name = typeof leaf === 'bigint' ? String(leaf) : toHex(leaf);
  const proof = inclusionProofOf(readInclusionProof(await session.transport.json(`v1/proofs/inclusion/${name}`)));
  const { leafIndex, leafHash, treeSize, rootHash, path } = proof;
  if (name !== leafIndex && name !== leafHash)
    throw new VerificationError('entry', 'the log answered with the proof of another leaf');
  const { body } = await session.transport.request(`v1/entries/${leafIndex}`);
  const logged = logEntryOf(BigInt(leafIndex), body);
  const title = `Entry ${formatNumber(leafIndex)}`;
  try {
    // The head is accepted first, because that may follow a key rotation to the key that the proof needs.
    await session.accept(proof);
    await verify(proof, { keys: await session.keys.jwks(), leaf: body });
  } catch (error) {
    return show(title, errorVerdict(error), card('What the log sent, which is not verified', jsonBlock(logged.text)));
  }

  const neighbour = (index: bigint, label: string): Child =>
    index >= 0n && index < BigInt(treeSize) && link(`#/entries/${index}`, label);
  const [when] = session.times.of([Number(leafIndex)]);
  const { facts, ownerKey, breach } = await underRules(session, logged, proof).catch(
    (error): UnderRules => ({ facts: [['Rules', errorMark(error)]] }),
  );
  const [entryFile, ownerFile] = [`entry-${leafIndex}.json`, `owner-${leafIndex}.json`];
  const files = {
    [`proof-${leafIndex}.json`]: jsonLine(proof),
    [entryFile]: logged.text,
    ...(ownerKey && { [ownerFile]: jsonLine(ownerKey) }),
  };
  const flags = [logged.entry ? '--entry' : '--leaf', entryFile, ...(ownerKey ? ['--owner', ownerFile] : [])];
  show(
    title,
    verdict(
      'good',
      'Verified',
      `This entry is at index ${formatNumber(leafIndex)} of ${formatNumber(treeSize)}, under a head that the log has signed.`,
    ),
    breach && verdict('bad', 'The log should have refused it', breach),
    actions(neighbour(logged.leafIndex - 1n, '← Previous'), neighbour(logged.leafIndex + 1n, 'Next →')),
    html(
      'div',
      { class: 'columns' },
      html(
        'div',
        {},
        card('The entry', jsonBlock(logged.text)),
        card(
          'About it',
          definitionList(
            ['Logged', html('span', {}, loggedTime(when), html('span', { class: 'muted' }, " (the log's word)"))],
            ...facts,
            ['Leaf hash', code(leafHash)],
            ['Root', code(rootHash)],
          ),
        ),
      ),
      html(
        'div',
        {},
        card(
          'Its way to the root',
          note(
            `From the bottom up, the leaf is hashed with ${formatCount(path.length, 'other hash', 'other hashes')} in turn.`,
          ),
          inclusionDrawing(Number(leafIndex), Number(treeSize), leafHash, path, rootHash),
        ),
      ),
    ),
    await offlineCard(session, files, flags),
  );
};

interface UnderRules {
  facts: [name: string, value: Child][];
  /** The JWK of the owner who signed the entry */
  ownerKey?: object | undefined;
  /** How the entry breaks the rules of its time */
  breach?: string | false;
}

async function underRules(session: Session, logged: LogEntry, proof: InclusionProof): Promise<UnderRules> {
  const notice = await describeNotice(logged, await issuerOf(session, proof));
  if (notice) return { facts: [['Written by', mark('good', notice)]] };
  const { leafIndex, entry } = logged;
  const rules = entry && (await LogRules.of(session));
  if (!rules) return { facts: [] };
  const owner = await rules.judge(leafIndex, entry);
  const links = rules.current.indexes.flatMap((index) => lookupLinks(index, entry));
  const facts: UnderRules['facts'] = [
    ['Owner', owner ? mark(owner.tone, owner.text) : rules.current.owners.length > 0 && 'No owner'],
    ["Owner's key", owner?.key && code(owner.key.thumbprint)],
    ['Look up', links.length > 0 && html('div', {}, ...links)],
  ];
  return { facts, ownerKey: owner?.key?.jwk, breach: owner?.tone === 'bad' && owner.text };
}

/** Links to the histories that an index files this entry under. */
function lookupLinks(index: Index, entry: JsonObject): HTMLElement[] {
  let questions: Record<string, string>[] = [{}];
  for (const field of index) {
    const values = valuesOf(field, entry).slice(0, MAX_LINKS_OF_INDEX);
    questions = questions.flatMap((where) => values.map((value) => ({ ...where, [field.pointer]: value })));
  }
  return questions.map((where) => html('div', {}, link(addressOf('lookup', where), code(describeWhere(where)))));
}
