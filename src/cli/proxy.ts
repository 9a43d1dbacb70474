// Sends the commands' requests through the proxy that HTTPS_PROXY or HTTP_PROXY names, except as NO_PROXY says.
import { BlockList, isIP } from 'node:net';
import type { buildConnector, Dispatcher } from 'undici';
import { messageOf, TreeringError } from '../errors.js';
import type { IoOptions } from './io.js';

type Env = IoOptions['env'];

const LOOPBACK = 'localhost,127.0.0.0/8,::1';

/** Wraps `direct` so that it uses the proxy of `env`. undici is loaded only when a request needs a proxy. */
export function fetchThroughProxy(env: Env, direct: typeof fetch): typeof fetch {
  const agents = new Map<string, Dispatcher>();
  return async (input, init) => {
    const proxy = proxyFor(new URL(input instanceof Request ? input.url : input), env);
    if (!proxy) return direct(input, init);
    // An agent is used only with the `fetch` of its own undici, since each Node has another version built in.
    const undici = await import('undici');
    const dispatcher = agents.get(proxy.href) ?? agentFor(proxy, undici);
    agents.set(proxy.href, dispatcher);
    try {
      return (await undici.fetch(input as URL, { ...(init as object), dispatcher })) as unknown as Response;
    } catch (error) {
      if (init?.signal?.aborted) throw error;
      throw new Error(`${innermostMessage(error)} (through the proxy ${proxy.origin})`);
    }
  };
}

function agentFor(proxy: URL, { Pool, ProxyAgent }: typeof import('undici')): Dispatcher {
  return new ProxyAgent({
    uri: proxy.href,
    // Plain HTTP is not tunnelled, because many proxies allow CONNECT only to port 443.
    proxyTunnel: false,
    // ProxyAgent would give an https: proxy's IP address as the TLS server name, which Node 26 refuses.
    clientFactory(origin, options) {
      const { connect } = options as { connect: buildConnector.connector };
      return new Pool(origin, { connect: (target, done) => connect({ ...target, servername: undefined }, done) });
    },
  });
}

/** The proxy for a URL, or undefined if the request goes direct. As in curl, a lower-case variable wins. */
export function proxyFor(url: URL, env: Env): URL | undefined {
  const nameInUse = (lower: string): string => (env[lower] ? lower : lower.toUpperCase());
  const variable = nameInUse(`${url.protocol.slice(0, -1)}_proxy`);
  const text = env[variable]?.trim();
  if (!text || isListed(url, env[nameInUse('no_proxy')] ?? '')) return;
  const href = text.includes('://') ? text : `http://${text}`;
  const proxy = URL.canParse(href) ? new URL(href) : undefined;
  const isUsable = proxy !== undefined && /^https?:$/.test(proxy.protocol);
  // A proxy on another machine cannot reach this machine's loopback address.
  if (isListed(url, LOOPBACK) && !(isUsable && isListed(proxy, LOOPBACK))) return;
  if (isUsable) return proxy;
  // The value is not shown, because it may hold a password.
  throw new TreeringError('invalid_argument', `${variable} must be an HTTP proxy's URL, such as http://proxy:3128`);
}

/** Whether a NO_PROXY list has "*", the URL's host, a domain above that host, or a CIDR range with its address. */
function isListed(url: URL, list: string): boolean {
  const host = url.hostname.replace(/^\[|[\].]$/g, '');
  const port = url.port || (url.protocol === 'https:' ? '443' : '80');
  return list.split(/[\s,]+/).some((item) => {
    const [, name = item, wantedPort = port] = /^\[(.+)\](?::(\d+))?$/.exec(item) ?? /^([^:]+):(\d+)$/.exec(item) ?? [];
    if (wantedPort !== port) return false;
    if (name === '*') return true;
    return isIP(host) ? isInRange(host, name) : `.${host}`.endsWith(`.${name.toLowerCase().replace(/^\*?\./, '')}`);
  });
}

/** `range` is an address or a CIDR range. Any other text holds no address. */
function isInRange(address: string, range: string): boolean {
  const [family, width] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  const [, start = '', bits = width] = /^([^/]+)(?:\/(\d+))?$/.exec(range) ?? [];
  if (isIP(start) !== isIP(address) || Number(bits) > width) return false;
  const addresses = new BlockList();
  addresses.addSubnet(start, Number(bits), family);
  return addresses.check(address, family);
}

/** `fetch` says only "fetch failed", and gives the reason as a chain of causes. */
function innermostMessage(error: unknown): string {
  const { cause, code } = error as { cause?: unknown; code?: string };
  return cause instanceof Error ? innermostMessage(cause) : messageOf(error) || String(code);
}
