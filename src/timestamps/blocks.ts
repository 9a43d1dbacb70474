// Fetches Bitcoin block headers from a source that the user trusts.
import { type Answer, jsonIn, Transport } from '../client/transport.js';
import { messageOf, quote, TreeringError } from '../errors.js';
import { type BlockHeader, readBlockHeader } from '../formats/opentimestamps/bitcoin.js';

export type HeaderSource = (height: number) => Promise<BlockHeader>;

/** With these statuses a source refuses the caller, and waiting would not help. */
const REFUSED = [401, 403];

/** Fetches headers from an Esplora API. */
export function esplora(url: string, timeoutMs: number): HeaderSource {
  const transport = new Transport({ url, timeoutMs, retries: 2 });
  async function get(path: string): Promise<string> {
    const answer = await transport.request(path, { accept: REFUSED });
    expectAdmitted(answer, transport, 'give --esplora an API that needs no login');
    return Buffer.from(answer.body).toString();
  }
  return headersFrom(
    (height) => get(`block-height/${height}`),
    (hash) => get(`block/${hash}/header`),
  );
}

/** Fetches headers over Bitcoin Core's JSON-RPC. `cookie` is "user:password"; without it, the URL's login is used. */
export function bitcoinNode(given: string, cookie: string | undefined, timeoutMs: number): HeaderSource {
  if (!URL.canParse(given))
    throw new TreeringError('invalid_argument', "expected the node's URL, such as http://127.0.0.1:8332");
  const url = new URL(given);
  const login = cookie?.trim() ?? loginIn(url);
  url.username = url.password = '';
  const headers = { authorization: `Basic ${Buffer.from(login).toString('base64')}` };
  const transport = new Transport({ url, timeoutMs, retries: 2, isEndpoint: true, headers });
  async function call(method: string, ...params: unknown[]): Promise<string> {
    // Bitcoin Core answers an error with status 500, and the reason in the body.
    const answer = await transport.request('', {
      body: JSON.stringify({ jsonrpc: '1.0', id: 1, method, params }),
      accept: [500, ...REFUSED],
    });
    expectAdmitted(
      answer,
      transport,
      "check the user and password in its URL or in --rpc-cookie, and the node's rpcallowip",
    );
    const { result, error } = jsonIn(answer) as { result?: unknown; error?: { message?: unknown } };
    if (typeof result !== 'string') throw new Error(`${method} gave ${quote(error?.message)}`);
    return result;
  }
  return headersFrom(
    (height) => call('getblockhash', height),
    (hash) => call('getblockheader', hash, false),
  );
}

function expectAdmitted({ status }: Answer, { base }: Transport, advice: string): void {
  if (REFUSED.includes(status)) throw new TreeringError('unauthorized', `${base.origin} answered ${status}; ${advice}`);
}

function loginIn({ username, password }: URL): string {
  try {
    return decodeURIComponent(`${username}:${password}`);
  } catch {
    throw new TreeringError('invalid_argument', "in the node's URL, write a percent sign of the login as %25");
  }
}

function headersFrom(
  hashAt: (height: number) => Promise<string>,
  headerOf: (hash: string) => Promise<string>,
): HeaderSource {
  return async (height) => {
    try {
      const hash = (await hashAt(height)).trim();
      if (!/^[0-9a-f]{64}$/.test(hash)) throw new Error(`expected a block hash, got ${quote(hash)}`);
      const header = readBlockHeader(await headerOf(hash));
      if (header.hash !== hash) throw new Error('the header is not that of the block');
      return header;
    } catch (error) {
      if (error instanceof TreeringError && error.code === 'unauthorized') throw error;
      // A source that fails does not show that the proof is false, so this is not a verification error.
      throw new TreeringError('unreachable', `cannot get block ${height}: ${messageOf(error)}`);
    }
  };
}
