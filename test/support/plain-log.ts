// A log with an index, made of the plain implementations. It holds its own key, and signs any lie that a test asks for.
import { createHash, createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { plainCanonical, plainChain, plainIndex, plainKey } from './plain-index.js';
import { base64, leaf, referenceTree } from './reference.js';

const encode = (text) => Buffer.from(text).toString('base64url');

export function plainSigner(privateKey?) {
  privateKey ??= generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  }).privateKey;
  const { crv, kty, x, y } = createPublicKey(privateKey).export({ format: 'jwk' });
  const kid = createHash('sha256').update(JSON.stringify({ crv, kty, x, y })).digest('base64url');
  return {
    jwk: { kty, crv, x, y, kid, alg: 'ES256', use: 'sig' },
    jws(header, payload) {
      const signed = `${encode(JSON.stringify({ alg: 'ES256', kid, ...header }))}.${encode(plainCanonical(payload))}`;
      const signature = sign('sha256', Buffer.from(signed), { key: privateKey, dsaEncoding: 'ieee-p1363' });
      return `${signed}.${signature.toString('base64url')}`;
    },
  };
}

const ROUTES = [
  ['.well-known/jwks.json', (log) => log.keys],
  ['v1/head', (log) => log.head()],
  [
    'v1/heads/before/(\\d+)/(\\d+)',
    (log, before, limit) => ({
      heads: [...log.heads.values()]
        .filter(({ treeSize }) => treeSize < before)
        .reverse()
        .slice(0, limit),
    }),
  ],
  [
    'v1/entries/from/(\\d+)/(\\d+)',
    (log, start, count) =>
      log.entries
        .slice(start, start + count)
        .map((entry) => `${plainCanonical(entry)}\n`)
        .join(''),
  ],
  [
    'v1/proofs/inclusion/(\\d+)/(\\d+)',
    (log, index, size) => {
      const signedHead = [...log.heads.values()].find(({ treeSize }) => treeSize >= size);
      const signedHeadPath = log.tree.consistencyProof(size, signedHead.treeSize).consistencyPath;
      return { ...log.tree.inclusionProof(index, size), signedHead, signedHeadPath };
    },
  ],
  ['v1/proofs/consistency/(\\d+)/(\\d+)', (log, from, to) => log.tree.consistencyProof(from, to)],
  ['v1/rules', (log) => log.rulesAt !== undefined && log.provedNotice(log.rulesAt)],
  ['v1/lookup/(\\w+)', (log, key) => log.newest && log.lookup(key)],
  ['v1/lookup/(\\w+)/latest', (log, key) => log.newest && log.lookup(key, { limit: 1 })],
  ['v1/lookup/(\\w+)/after/(\\d+)', (log, key, after) => log.newest && log.lookup(key, { after })],
  [
    'v1/lookup/(\\w+)/pages/(\\d+)/(\\d+)',
    (log, key, treeSize, count) => log.page(key, Math.max(0, count - log.pageSize), count, treeSize),
  ],
];

export class PlainLog {
  entries = [];
  /** The first head of each size */
  heads = new Map();
  tree = referenceTree((index) => leaf(plainCanonical(this.entries[Number(index)])));
  origin = 'log.example.com';
  /** Seconds since 1970. Undefined means now. */
  time;
  /** The newest index notice, with the index that lookups are answered from */
  newest;
  pageSize = 100;
  fields;
  raid;
  signer;
  keys;

  constructor(fields = [['/name']], { raid = 'plain', signer = plainSigner(), time = undefined } = {}) {
    Object.assign(this, { fields, raid, signer, time, keys: { keys: [signer.jwk] } });
    this.append();
  }

  get size() {
    return this.entries.length;
  }

  now() {
    return this.time ?? Math.floor(Date.now() / 1000);
  }

  head() {
    const [treeSize, rootHash, timestamp] = [this.size, base64(this.tree.root(this.size)), this.now()];
    const payload = { checkpointFormat: 'c2sp/v1', origin: this.origin, rootHash, timestamp, treeSize };
    const rootSignature = this.signer.jws({ raid: this.raid, timestamp, typ: 'JWT' }, payload);
    return { treeSize: String(treeSize), rootHash, rootSignature, treeVersion: 1 };
  }

  append(...entries) {
    this.entries.push(...entries);
    this.heads.set(this.size, this.head());
    return this;
  }

  rotate() {
    const next = plainSigner();
    const payload = { origin: this.origin, raid: this.raid, successor: next.jwk.kid, timestamp: this.now() };
    const endorsement = this.signer.jws({ typ: 'treering-endorsement+jwt' }, payload);
    this.keys = { keys: [...this.keys.keys, { ...next.jwk, endorsement }] };
    this.signer = next;
    return this;
  }

  /** Signs a notice for the next index, and does not append it. */
  signed(content, { signer = this.signer, header = {} } = {}) {
    const unsigned = { type: 'treering-notice/v1', leafIndex: String(this.size), ...content };
    const jws = signer.jws({ raid: this.raid, typ: 'treering-notice+jws', ...header }, unsigned);
    return { ...unsigned, signature: jws.replace(/\..*\./, '..') };
  }

  setRules(fields = this.fields) {
    this.fields = fields;
    this.rulesAt = this.size;
    return this.append(this.signed({ rules: { indexes: fields } }));
  }

  /** Appends an index notice. `seen` changes the entries that are indexed, and `claims` what the notice says. */
  notice({ treeSize = this.size, seen = (entries) => entries, claims = {}, index = undefined, ...signing } = {}) {
    index ??= plainIndex(this.fields, seen(this.entries.slice(0, treeSize)), { raid: this.raid, ...this.keys });
    const statement = { fields: this.fields, treeSize: String(treeSize), root: index.root, timestamp: this.now() };
    this.newest = { at: this.size, index };
    return this.append(this.signed({ index: { ...statement, ...claims } }, signing));
  }

  proof(index) {
    return { ...this.tree.inclusionProof(index, this.size), rootSignature: this.head().rootSignature };
  }

  provedNotice(at = this.newest.at) {
    return { notice: this.entries[at], noticeProof: this.proof(at) };
  }

  /** The key's entries from the `to`-th down to the one after the `from`-th. */
  page(key, from, to, treeSize = this.size) {
    const history = this.newest.index.histories.get(key) ?? [];
    const entries = history.slice(from, to).map(({ leafIndex, entry }) => ({
      leafIndex: String(leafIndex),
      entry,
      path: this.tree.inclusionProof(leafIndex, treeSize).path,
    }));
    const earlier = base64(plainChain(history.slice(0, from)));
    return { type: 'treering-lookup-page/v1', key, entries: entries.reverse(), earlier };
  }

  /** `where` is conditions, or a key in hex. */
  lookup(where, { limit = this.pageSize, after = 0 } = {}) {
    const key = typeof where === 'string' ? where : plainKey(where);
    const count = this.newest.index.histories.get(key)?.length ?? 0;
    const { entries, earlier } = this.page(key, Math.max(after, count - limit), count);
    return {
      type: 'treering-lookup/v1',
      key,
      ...this.provedNotice(),
      ...this.newest.index.prove(key),
      entries,
      earlier,
    };
  }

  /** Answers a GET of the /v1 routes that the client, the monitor and the audit use. */
  answer(path) {
    for (const [pattern, route] of ROUTES) {
      const parts = new RegExp(`^/${pattern}$`).exec(path.split('?')[0])?.slice(1);
      const body = parts && route(this, ...parts.map((part) => (/^\d{1,15}$/.test(part) ? Number(part) : part)));
      if (body) return typeof body === 'string' ? new Response(body) : Response.json(body);
    }
    return Response.json({ code: 'not_found', detail: 'the log has no such thing' }, { status: 404 });
  }

  /** The evidence that holds all the entries before the newest notice. */
  replayEvidence() {
    const entries = this.entries.slice(0, this.newest.at).map(plainCanonical);
    return [
      { type: 'treering-index-evidence/v1', ...this.provedNotice() },
      ...[entries.slice(0, 2), entries.slice(2)].map((run) => ({ type: 'treering-entries/v1', entries: run })),
    ];
  }

  omissionEvidence(where, index, options?) {
    const lookup = this.lookup(where, options);
    return { type: 'treering-omission-evidence/v1', lookup, entry: this.entries[index], proof: this.proof(index) };
  }
}

/** For `seen`: hides the entries at some indexes. */
export const without =
  (...indexes) =>
  (entries) =>
    entries.map((entry, i) => (indexes.includes(i) ? {} : entry));
