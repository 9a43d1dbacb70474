// The thread that checks large batches against the owners, so that the server's own thread stays free for reads.
import { type Owner, readOwners } from '../../formats/rules/owners.js';
import { answerCalls } from '../../io/thread-calls.js';
import { unpack } from '../../store/store.js';
import { checkOwners, type OwnerRequest } from './owner-check.js';

let last: { text: string; owners: Owner[] } | undefined;

answerCalls(({ owners: text, entries }: OwnerRequest) => {
  if (last?.text !== text) last = { text, owners: readOwners(JSON.parse(text)) };
  return checkOwners(last.owners, unpack(entries));
});
