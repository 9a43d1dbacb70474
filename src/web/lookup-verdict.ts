// Puts into words what the answers to lookups prove, and what they leave open.
import { DEFAULT_MAX_AGE } from '../client/lookups.js';
import type { Head } from '../formats/hcs27/proofs.js';
import type { Question } from '../formats/rules/question.js';
import { describeWhere } from '../verify/describe.js';
import type { KeyHistory } from '../verify/lookup.js';
import { formatAge, formatCount, formatNumber, formatTime, html, verdict } from './dom.js';

export interface Answered {
  question: Question;
  history: KeyHistory;
}

/** The verdict on one answer, or on several that all prove absence. `latest` is a head from before they were asked for. */
export function lookupVerdict(answers: Answered[], latest: Head): HTMLElement {
  const [{ count, asOf }] = answers
    .map(({ history }) => history)
    .sort((a, b) => Number(a.asOf.treeSize - b.asOf.treeSize));
  const conditions = answers.map(({ question }) => describeWhere(question.where)).join(' or ');
  const when = formatTime(asOf.timestamp);
  const uncovered = BigInt(latest.treeSize) - asOf.treeSize;
  const isOld = Math.abs(Date.now() / 1000 - asOf.timestamp) > DEFAULT_MAX_AGE;
  const doubts = [
    uncovered > 0n && `The answer does not cover the log's latest ${formatCount(uncovered, 'entry', 'entries')}.`,
    isOld && `The answer is dated ${formatAge(asOf.timestamp)}, so it may be out of date.`,
  ].filter((doubt) => doubt !== false);
  const among = `Among the log's first ${formatNumber(asOf.treeSize)} entries`;
  const [title, detail, proved] =
    count === 0n
      ? [`Not in this log, as of ${when}`, `${among}, none has ${conditions}`, 'Values are compared exactly.']
      : [
          `Found ${formatCount(count, 'entry', 'entries')}, as of ${when}`,
          `${among}, ${formatNumber(count)} ${count === 1n ? 'has' : 'have'} ${conditions}`,
          'Those shown are proved to be in the log.',
        ];
  const limit =
    "That none is missing is proved against the log's signed index. Only an audit shows that the index is true.";
  return verdict(
    doubts.length > 0 ? 'unsure' : count === 0n ? 'absent' : 'good',
    title,
    detail,
    doubts.length > 0 && html('p', {}, html('b', {}, doubts.join(' '))),
    html('p', { class: 'muted' }, `${proved} ${limit}`),
  );
}
