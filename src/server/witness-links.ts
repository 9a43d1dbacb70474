import { Transport } from '../client/transport.js';
import { naming, quote, TreeringError } from '../errors.js';
import type { Policy } from '../formats/c2sp/policy.js';
import { decodeUtf8 } from '../formats/json/text.js';
import type { Witnesses, WitnessLink } from '../log/safety/witnessing.js';

const TIMEOUT_MS = 10_000;

/** Connects a log to the witnesses of a policy over HTTP. Throws unless those that have URLs can make the quorum. */
export function witnessesOf({ witnesses, hasQuorum }: Policy): Witnesses {
  const links = witnesses.flatMap(({ key, url }): WitnessLink[] => {
    if (url === undefined) return [];
    const connect = (signal?: AbortSignal): Transport =>
      new Transport({ url, timeoutMs: TIMEOUT_MS, retries: 0, signal });
    naming(`the witness ${quote(key.name)}`, connect);
    const request: WitnessLink['request'] = async (path, body, signal) => {
      const answer = await connect(signal).request(path, { body, type: 'text/plain', accept: [409, 422] });
      return { status: answer.status, type: answer.headers.get('content-type') ?? '', text: decodeUtf8(answer.body) };
    };
    return [{ key, request }];
  });
  if (links.length > 0 && hasQuorum(new Set(links.map(({ key }) => key)))) return { links, hasQuorum };
  throw new TreeringError(
    'invalid_argument',
    'the policy needs witnesses with URLs, enough of them to make its quorum',
  );
}
