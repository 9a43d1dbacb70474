import { successionOf } from '../../formats/hcs27/endorsement.js';
import { decodeHead } from '../../formats/hcs27/head.js';
import { decodeJws } from '../../formats/hcs27/jws.js';
import { type KeyLimit, type KeySet, type PublicKey, type TrustedKey, thumbprint } from '../../formats/hcs27/keys.js';
import type { Head } from '../../formats/hcs27/proofs.js';
import {
  type Child,
  card,
  code,
  definitionList,
  download,
  errorMark,
  errorVerdict,
  formatNumber,
  html,
  jsonLine,
  later,
  mark,
  note,
  quietButton,
  time,
} from '../dom.js';
import { offlineCard } from '../offline.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

export const keys: View = async ({ session, show }) => {
  // The keys matter most when the latest head is refused, so they are shown in that case too.
  let refusal: HTMLElement | undefined;
  const head = await session.latest().catch((error) => {
    refusal = errorVerdict(error);
    return undefined;
  });
  const [jwks, keySet, { noteKeys }] = await Promise.all([session.keys.jwks(), session.keys.keySet(), session.info()]);
  const cards = await Promise.all(jwks.keys.map((jwk, i) => keyCard(session, jwk, i + 1, keySet, head)));
  show(
    'Keys',
    note(
      'These are the keys that this browser trusts, newest first. It took the first ones from the log on its first visit, and since then only keys that those endorsed. Compare a fingerprint with one from another source.',
    ),
    refusal,
    ...cards.reverse(),
    noteKeys.length > 0 &&
      card(
        'The key of checkpoints',
        ...noteKeys.map((key) => html('p', {}, code(key))),
        note("Witnesses and mirrors check the log's C2SP checkpoints with this key. It is the log's word."),
      ),
    head
      ? await offlineCard(session, { [`head-${head.treeSize}.json`]: jsonLine(head) }, [])
      : quietButton('Download keys.json', () => download('keys.json', jsonLine(jwks))),
  );
};

async function keyCard(
  session: Session,
  jwk: PublicKey,
  number: number,
  keySet: KeySet,
  head: Head | undefined,
): Promise<HTMLElement> {
  const key = keySet.get(jwk.kid ?? (await thumbprint(jwk))) as TrustedKey;
  const signer = head && decodeHead(head.rootSignature);
  const limit = limitOf(key, signer?.raid);
  const succession = await successionOf(jwk, keySet);
  const isEndorsed = succession && (!signer || succession.raid === signer.raid);
  return card(
    `Key ${number}: ${standingOf(key, head)}`,
    definitionList(
      ['Fingerprint', code(key.thumbprint)],
      [
        'Endorsed',
        isEndorsed
          ? html('span', {}, mark('good', 'By the key '), code(succession.predecessor.thumbprint))
          : "By no earlier key. That it is this log's key is the log's word.",
      ],
      ['Since', isEndorsed && endorsedAt(jwk)],
      ['May sign', describePower(key, limit, keySet, signer?.kid)],
      ['Its last tree', limit && head && boundMark(session, limit, head)],
    ),
  );
}

/** One key may serve several logs, each of which retires it at a size of its own. */
function limitOf({ limits = [] }: TrustedKey, raid: string | undefined): KeyLimit | undefined {
  return limits.find((limit) => limit.raid === raid) ?? limits.at(0);
}

export function standingOf(key: TrustedKey, head: Head | undefined): string {
  const signer = head && decodeHead(head.rootSignature);
  const limit = limitOf(key, signer?.raid);
  if (key.isContested) return 'in doubt';
  if (limit) return limit.isRevoked ? 'revoked' : `retired at size ${formatNumber(limit.treeSize)}`;
  return key.thumbprint === signer?.kid ? 'in use' : 'not retired';
}

function describePower(key: TrustedKey, limit: KeyLimit | undefined, keySet: KeySet, signingKid?: string): Child {
  if (key.isContested) return mark('bad', 'Nothing, because an earlier key endorsed two successors.');
  if (limit?.isRevoked)
    return html(
      'span',
      {},
      'Nothing. A proof under this key needs renewing, with ',
      code('treering prove --renew'),
      '.',
    );
  if (limit)
    return `Heads up to size ${formatNumber(limit.treeSize)}. Its old proofs hold, and a larger head is refused.`;
  const isReplaced = signingKid !== undefined && keySet.get(signingKid) !== key;
  return isReplaced ? mark('unsure', 'Any head. It did not sign the latest, but no later key limits it.') : 'Any head.';
}

/** The endorsement's signature must have been checked. Its payload has integers as `bigint`. */
function endorsedAt({ endorsement }: PublicKey): Child {
  const { payload } = decodeJws(endorsement as string, 'endorsement');
  const seconds = payload.read('timestamp', 'anything', (value) => (typeof value === 'bigint' ? Number(value) : NaN));
  return !Number.isNaN(new Date(seconds * 1000).getTime()) && time(seconds);
}

function boundMark(session: Session, { treeSize, root }: KeyLimit, head: Head): HTMLElement {
  const proved = session.proveFrom({ treeSize, root }, head);
  const text = `The latest head extends the tree of size ${formatNumber(treeSize)} at which it was retired.`;
  return later(
    proved.then(() => mark('good', text)),
    errorMark,
  );
}
