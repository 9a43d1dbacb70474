// Tries a text or a file's digest in every place where it could be. If one place has it, the page goes straight there.
import { TreeringError } from '../../errors.js';
import type { Head } from '../../formats/hcs27/proofs.js';
import type { Field } from '../../formats/rules/fields.js';
import { readQuestion } from '../../formats/rules/question.js';
import { describeWhere } from '../../verify/describe.js';
import { addressOf } from '../address.js';
import { type Child, card, code, formatCount, formatNumber, html, link, note, verdict } from '../dom.js';
import { howToIndex, indexForms } from '../index-forms.js';
import { LogRules } from '../log-rules.js';
import { type Answered, lookupVerdict } from '../lookup-verdict.js';
import { leafHashOf } from '../search-bar.js';
import type { Session } from '../session.js';
import type { View } from './view.js';

const HASH = /^[\da-f]{64}$/i;
const ENTRY_NUMBER = /^#?(\d{1,20}|\d{1,3}(,\d{3}){1,5})$/;
/** Other formats have their own names for the field that `treering add --file` calls /digest/sha256. */
const DIGEST_FIELD = /sha-?256$/i;
/** A SHA-256 takes at least 43 characters, in any encoding. */
const SHA256_IN_TEXT = /\S{43}/;

interface Place {
  address: string;
  label: string;
}

export const search: View = async ({ session, query, signal, show }) => {
  const { text = '', sha256, leaf } = query;
  const isFile = sha256 !== undefined;
  const head = await session.latest();
  const indexes = (await LogRules.of(session))?.current.indexes ?? [];
  const fields = indexes
    .flatMap((index) => (index.length === 1 ? index : []))
    .filter(({ pointer }) => (DIGEST_FIELD.test(pointer) ? isFile || SHA256_IN_TEXT.test(text) : !isFile));
  // A file may be an entry itself, and `treering add --file` logs a file as an entry that holds only its digest.
  const leaves = isFile ? [leaf, leafHashOf({ digest: { sha256 } })] : [text];
  const [answers, ...entries] = await Promise.all([
    Promise.all(fields.map((field) => ask(session, field, sha256 ?? text))),
    ...leaves.map((each = '') => entryNamed(session, each, head)),
  ]);
  const found = answers.filter(({ history }) => history.count > 0n).map(placeOf);
  // The lookup of a file's digest already lists the entry that holds only that digest.
  const places = [...found, ...entries.slice(0, found.length > 0 ? 1 : undefined).flatMap((place) => place ?? [])];
  const only = places.length === 0 && answers.length === 1 ? placeOf(answers[0]) : places.length === 1 && places[0];
  if (signal.aborted) return;
  if (only) return location.replace(only.address);

  const title = isFile ? 'Your file' : text;
  const subject = isFile && note('Its SHA-256 is ', code(sha256), '.');
  if (places.length > 0) return show(title, subject, card('It is in several places', listOf(places)));
  if (answers.length > 0)
    return show(
      title,
      subject,
      lookupVerdict(answers, head),
      card('The proofs', listOf(answers.map(placeOf))),
      indexForms(indexes),
    );
  show(
    title,
    subject,
    ...withoutIndex(isFile, text, head, indexes.length > 0),
    indexes.length > 0 && indexForms(indexes),
  );
};

function withoutIndex(isFile: boolean, text: string, head: Head, hasOthers: boolean): Child[] {
  if (isFile) {
    const detail =
      'The log shows no index of SHA-256 digests, so this page cannot tell whether an entry names this file.';
    return [verdict('unsure', 'Files cannot be looked up here', detail), howToIndex([['/digest/sha256']])];
  }
  if (ENTRY_NUMBER.test(text)) {
    const size = formatCount(head.treeSize, 'entry', 'entries');
    return [verdict('unsure', 'Not found', `The log's latest head has ${size}, and they are numbered from 0.`)];
  }
  if (HASH.test(text))
    return [verdict('unsure', 'Not found', "No entry has this leaf hash. That is the log's word, and no proof.")];
  if (hasOthers)
    return [
      verdict(
        'unsure',
        'One value is not enough',
        'No index of this log takes a name alone. Fill in one of those below.',
      ),
    ];
  const detail =
    'The log shows no index, so an entry can be found only by its number, its leaf hash or its whole JSON.';
  return [verdict('unsure', 'Names cannot be looked up here', detail), howToIndex([['/name']])];
}

async function ask({ lookups }: Session, { pointer }: Field, value: string): Promise<Answered> {
  const question = readQuestion({ [pointer]: value });
  return { question, history: (await lookups.recent(question, { latest: true, maxAge: 0 }, 0n)).history };
}

/** Only says where to look. The entry's own view verifies it. */
async function entryNamed({ transport }: Session, text: string, head: Head): Promise<Place | undefined> {
  if (ENTRY_NUMBER.test(text)) {
    const index = BigInt(text.replace(/\D/g, ''));
    const label = `Entry number ${formatNumber(index)}`;
    return index < BigInt(head.treeSize) ? { address: `#/entries/${index}`, label } : undefined;
  }
  if (!HASH.test(text)) return;
  const hash = text.toLowerCase();
  try {
    await transport.json(`v1/proofs/inclusion/${hash}`);
    return { address: `#/entries/${hash}`, label: `The entry with the leaf hash ${hash}` };
  } catch (error) {
    if (!(error instanceof TreeringError) || error.code !== 'not_found') throw error;
  }
}

function placeOf({ question: { where }, history: { count } }: Answered): Place {
  const entries = count === 0n ? 'No entry' : formatCount(count, 'entry', 'entries');
  return { address: addressOf('lookup', where), label: `${entries} with ${describeWhere(where)}` };
}

function listOf(places: Place[]): HTMLElement {
  return html('ul', {}, ...places.map(({ address, label }) => html('li', {}, link(address, label))));
}
