import { sign } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { Client } from '../../src/client/index.js';
import { verifyPortably } from '../../src/formats/rules/entry-signature.js';
import { ownershipOf, readOwners } from '../../src/formats/rules/owners.js';
import { readRules } from '../../src/formats/rules/rules.js';
import { SchemaChecker } from '../../src/io/schema-checker.js';
import { Admission } from '../../src/log/rules/admission.js';
import { verifyNatively } from '../../src/native/signatures.js';
import { verify } from '../../src/verify/index.js';
import { failure, sql, TOKEN, tempLog, tempServer } from '../support/logs.js';
import { acmeRules, flipped, owning, plainOwner, withSignatureBytes } from '../support/owners.js';
import { treering } from '../support/process.js';

const [acme, edwards, other] = await Promise.all([plainOwner(), plainOwner('EdDSA'), plainOwner()]);
const release = (version = 1) => ({ name: '@acme/app', version });
const refused = (promise, code, message?) => expect(promise).rejects.toMatchObject(failure(code, message));

/** Judges an entry with both verifiers, which must agree. */
async function judged(owners, entry) {
  const [native, portable] = await Promise.all(
    [verifyNatively, verifyPortably].map((verifier) => ownershipOf(readOwners(owners), entry, verifier)),
  );
  expect(native).toEqual(portable);
  return native.problem ?? native.kind;
}

test("an owner's entry needs the owner's signature on every way in, and other entries need none", async () => {
  const { log, post } = await tempServer();
  await log.setRules(acmeRules(acme, edwards));
  const status = async (path, body) => {
    const response = await post(path, JSON.stringify(body));
    const { code, detail } = await response.json();
    return [response.status, code, detail].join(' ');
  };
  for (const bad of [release(), await other.sign(release()), { ...(await acme.sign(release())), version: 2 }]) {
    await refused(log.append(bad), 'not_owner', /belongs to "acme"/);
    await refused(log.appendBatch([{ n: 1 }, bad]), 'not_owner', /^entry 2: /);
    expect(await status('/v1/entries', bad)).toMatch(/^403 not_owner/);
    expect(await status('/v1/entries/batch', [{ n: 1 }, { n: 2 }, bad])).toMatch(/^403 not_owner entry 3: /);
  }
  expect(log.size).toBe(1);
  const good = [
    { name: '@acme' },
    await acme.sign(release(), { kid: 'any name' }),
    await edwards.sign(release()),
    await edwards.sign(release(), { alg: 'Ed25519' }),
  ];
  for (const entry of good) expect(await status('/v1/entries', entry)).toMatch(/^201/);
  const many = await Promise.all(Array.from({ length: 150 }, (_, i) => acme.sign(release(i))));
  await refused(log.appendBatch([...many, release()]), 'not_owner', /^entry 151: /);
  expect(await log.appendBatch(many)).toHaveLength(150);
  await refused(log.appendBatch([...many, ...many.slice(7).map(flipped)]), 'not_owner', /^entry 151: .*copy/);
  expect(log.status.queuedEntries).toBe(0);
});

test.each([
  ['/name', { name: ['@acme/app'] }, /"\/name" holds an array/],
  ['/name', { name: { value: '@acme/app' } }, /holds an object/],
  ['/name', { name: null }, /unowned/],
  ['/package/name', { package: [{ name: '@acme/app' }] }, /arrays and objects are not/],
  ['/package/name', { package: [{ name: 'other' }] }, /unowned/],
  ['/subject/*/name', { subject: [{ name: 'other' }, { name: '@acme/app' }] }, /no "signature"/],
  ['/subject/*/name', { subject: { name: '@acme/app' } }, /arrays and objects are not/],
  ['/subject/*/name', { subject: { 0: { name: '@acme/app' } } }, /arrays and objects are not/],
  ['/subject/*/name', { subject: [[{ name: '@acme/app' }]] }, /arrays and objects are not/],
  ['/names/*', { names: '@acme/app' }, /arrays and objects are not/],
  ['/names/*', { names: ['a', ['@acme/app']] }, /holds an array/],
  ['/names/0', { names: ['a', '@acme/app'] }, /unowned/],
])('a name at %s does not escape its owner by the shape of %j', async (field, entry, outcome) => {
  expect(await judged([owning('acme', { [field]: '@acme/*' }, acme)], entry)).toMatch(outcome);
});

test('an entry of several owners needs a key that all of them list', async () => {
  const owners = [owning('all', {}, acme, other), owning('acme', { '/name': '@acme/*', '/version': 1 }, edwards, acme)];
  expect(await judged(owners, await acme.sign(release()))).toBe('signed');
  for (const signer of [edwards, other])
    expect(await judged(owners, await signer.sign(release('1')))).toMatch(/"all" and "acme".*all of these owners/);
  expect(await judged(owners, await other.sign(release(2)))).toBe('signed');
  expect(await judged([owning('nobody', {})], await acme.sign({}))).toMatch(/there is no key/);
});

test('no other spelling of a signature is accepted', async () => {
  const { owners } = acmeRules(acme, edwards);
  for (const signer of [acme, edwards]) {
    const entry = await signer.sign(release());
    const { signature } = entry;
    const strayBits = signature.slice(0, -1) + String.fromCharCode(signature.charCodeAt(signature.length - 1) + 1);
    const attached = signature.replace('..', `.${Buffer.from(JSON.stringify(release())).toString('base64url')}.`);
    for (const respelled of [strayBits, attached, `${signature}==`, `${signature}\n`, ` ${signature}`, [signature]])
      expect(await judged(owners, { ...entry, signature: respelled })).toMatch(/not a detached compact JWS/);
    expect(
      await judged(
        owners,
        withSignatureBytes(entry, (bytes) => bytes.fill(0)),
      ),
    ).toMatch(/not of this content/);
  }
  const plusOrder = withSignatureBytes(await edwards.sign(release()), (bytes) => {
    const s = BigInt(`0x${bytes.subarray(32).reverse().toString('hex')}`);
    bytes.write((s + 2n ** 252n + 27742317777372353535851937790883648493n).toString(16).padStart(64, '0'), 32, 'hex');
    bytes.subarray(32).reverse();
    return bytes;
  });
  expect(await judged(owners, plusOrder)).toMatch(/not of this content/);
  const entry = await acme.sign(release());
  for (const header of [{ alg: 'none' }, { alg: 'HS256' }, { alg: 'ES256', crit: ['x'] }, []]) {
    const signature = entry.signature.replace(/^[^.]+/, Buffer.from(JSON.stringify(header)).toString('base64url'));
    expect(await judged(owners, { ...entry, signature })).toMatch(/the header of its signature/);
  }
  expect(await judged(owners, flipped(entry))).toBe('signed');
});

test('the other form of an ECDSA signature never makes a second entry', async () => {
  const { log, data } = await tempLog();
  const [early, a, b, c] = await Promise.all([0, 1, 2, 3].map((version) => acme.sign(release(version))));
  await log.append(early);
  await log.setRules(acmeRules(acme));
  await log.append(a);
  await refused(log.append(flipped(early)), 'not_owner', /copy of the one at index 0/);
  await refused(log.appendBatch([b, flipped(b)]), 'not_owner', /^entry 2: .*copy/);
  const both = await Promise.allSettled([log.append(c), log.append(flipped(c))]);
  expect(both.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
  expect((await log.appendBatch([flipped(b), flipped(b)])).map(({ duplicate }) => duplicate)).toEqual([false, true]);
  await log.close();
  const { log: reopened } = await tempLog({ data });
  await refused(reopened.append(flipped(a)), 'not_owner', /copy of the one at index 2/);
  await refused(reopened.append(release()), 'not_owner');
  expect(reopened.size).toBe(5);
});

test('a log that has lost the record of its rules takes nothing until it is repaired', async () => {
  const { log, data } = await tempLog();
  await log.setRules(acmeRules(acme));
  await log.close();
  sql(data, "DELETE FROM records WHERE name = 'notices'");
  const appendTo = async () => {
    const { log: reopened } = await tempLog({ data });
    return reopened.append(release()).finally(() => reopened.close());
  };
  await expect(appendTo()).rejects.toThrow(/"notices" is missing/);
  expect(await treering(['check', '--repair', '--data', data])).toMatchObject({ code: 0 });
  await refused(appendTo(), 'not_owner');
});

test('a verdict by rules that have changed meanwhile neither lets an entry in nor keeps it out', async () => {
  const { log } = await tempLog();
  await log.setRules(acmeRules(acme));
  const held = await acme.sign(release(0));
  await log.append(held);
  const [byOldKey, byNewKey] = [await acme.sign(release()), await other.sign(release())];
  const { judge } = Admission.prototype;
  let changing: Promise<boolean> | undefined;
  vi.spyOn(Admission.prototype, 'judge').mockImplementation(async function (...args) {
    const verdict = await judge.apply(this, args);
    changing ??= log.setRules(acmeRules(other));
    await changing;
    return verdict;
  });
  const [old, fresh] = await Promise.allSettled([log.append(byOldKey), log.append(byNewKey)]);
  expect(old.reason).toMatchObject(failure('not_owner'));
  expect(fresh.value.proof.leafIndex).toBe('3');
  expect(await log.append(held)).toMatchObject({ duplicate: true });

  const last = log.append(await other.sign(release(9)));
  await log.close();
  expect((await last).proof.leafIndex).toBe('4');
});

test.each([
  [{ owners: [{ ...owning('a', {}, acme), key: 1 }] }, /at \/owners\/0: the member "key" is unknown/],
  [{ owners: [{ name: 'a', keys: [] }] }, /at \/owners\/0\/match: expected an object/],
  [{ owners: [owning('a', { name: 'x' })] }, /at \/owners\/0\/match: a field is a JSON Pointer/],
  [{ owners: [owning('a', { '/name': null })] }, /needs a string/],
  [{ owners: [owning('a', {}, { jwk: acme.privateJwk })] }, /keys\/0: this is a private key/],
  [{ owners: [owning('a', {}, { jwk: { ...acme.jwk, y: acme.jwk.x } })] }, /not a usable point/],
  [{ owners: [owning('a', {}, { jwk: { ...edwards.jwk, x: 'A'.repeat(43) } })] }, /not a usable point/],
  [{ owners: [owning('a', {}, { jwk: { kty: 'RSA' } })] }, /of P-256 or of Ed25519/],
  [{ owners: [owning('a', {}, ...Array(33).fill(acme))] }, /the limit is 32/],
])('wrong owners are refused, with their place (%#)', (rules, message) => {
  expect(() => readRules(rules)).toThrow(message);
});

test('the schema holds for entries and batches, names the place, and gives up on an entry that is slow', async () => {
  const { log, post } = await tempServer();
  await log.append({ early: true });
  await refused(log.setRules({ schema: { $ref: 'other.json' } }), 'invalid_argument', /at \/schema: can't resolve/);
  const properties = { name: { type: 'string', pattern: '^(a+)+$' }, tags: { uniqueItems: true } };
  await log.setRules({ schema: { required: ['name'], properties, additionalProperties: false } });
  const response = await post('/v1/entries', '{"name":1}');
  expect(await response.json()).toMatchObject({
    status: 400,
    code: 'schema_violation',
    detail: expect.stringMatching(/"\/name" must be/),
  });
  await refused(log.appendBatch([{ name: 'a' }, {}]), 'schema_violation', /^entry 2: .*required property 'name'/);
  await refused(log.append({ name: 'a', more: 1 }), 'schema_violation', /additional properties: "more"/);
  await refused(log.append({ name: 'a', tags: [{ a: 1 }, { a: 1 }] }), 'schema_violation', /"\/tags" .*duplicate/);
  const slow = log.appendBatch([{ name: 'a' }, { name: `${'a'.repeat(60)}!` }]);
  await refused(slow, 'schema_violation', /^entry 2: .*longer than the limit/);
  expect(log.size).toBe(2);
  expect(await log.append({ early: true })).toMatchObject({ duplicate: true });
  expect(await log.appendBatch(Array.from({ length: 1200 }, (_, n) => ({ name: 'a', tags: [n] })))).toHaveLength(1200);
});

test('no schema runs for long, or reaches outside itself', async () => {
  const checker = new SchemaChecker();
  const check = (schema, values = ['{}'], budget?) =>
    checker.check(
      JSON.stringify(schema),
      values.map((value) => Buffer.from(value)),
      budget,
    );
  const unusable = [
    { $ref: '#' },
    { $async: true },
    { type: 'text' },
    { pattern: '(' },
    { $schema: 'http://json-schema.org/draft-07/schema#' },
  ];
  for (const schema of unusable) expect((await check(schema)).unusable, JSON.stringify(schema)).toBeDefined();
  const twice = (n) => ({ allOf: [{ $ref: `#/$defs/${n + 1}` }, { $ref: `#/$defs/${n + 1}` }] });
  const $defs = { ...Array.from({ length: 50 }, (_, n) => twice(n)), 50: { type: 'number' } };
  const branching = { $defs, properties: { n: { $ref: '#/$defs/0' } } };
  expect(await check(branching, ['{}', '{"n":1}'])).toMatchObject({
    passed: 1,
    undecided: expect.stringMatching(/limit/),
  });
  expect(await check(false)).toMatchObject({ passed: 0, violation: expect.stringMatching(/false/) });
  expect(await check({ required: ['constructor'] })).toMatchObject({ passed: 0 });
  expect(await check({ format: 'email', 'x-note': 1, prefixItems: [{ const: 1 }] }, ['"a"', '[2]'])).toMatchObject({
    passed: 1,
    violation: expect.stringMatching(/"\/0"/),
  });
  expect(await check(true, Array(600).fill('{}'), { ms: -1000 })).toMatchObject({
    undecided: expect.stringMatching(/used up/),
  });
  await checker.close();
});

test('the client signs with a key or a function, and sending an entry again never makes a second', async () => {
  const { log, url } = await tempServer();
  await log.setRules(acmeRules(acme, edwards));
  const clientOf = (signer) => new Client({ url, token: TOKEN, retries: 0, signer });
  for (const { pem, privateJwk, jwk } of [acme, edwards]) {
    const { proof, duplicate } = await clientOf(pem).append(release());
    const again = clientOf(privateJwk);
    expect([duplicate, (await again.appendBatch([release()]))[0].duplicate]).toEqual([false, true]);
    const options = { keys: await log.keys(), entry: await again.sign(release()) };
    expect(await verify(proof, { ...options, owner: jwk })).toMatchObject({ signedBy: expect.any(String) });
    await expect(verify(proof, { ...options, owner: other.jwk })).rejects.toMatchObject({ step: 'owner' });
  }
  const signWith = (dsaEncoding) => (data) => sign('sha256', data, { key: acme.pem, dsaEncoding });
  const client = clientOf({ publicKey: acme.jwk, sign: signWith('ieee-p1363') });
  await Promise.all([client.append(release(2)), client.append(release(2))]);
  expect(await client.append(release(2))).toMatchObject({ duplicate: true });
  expect(log.size).toBe(4);
  await refused(clientOf({ publicKey: acme.jwk, sign: signWith('der') }).append({}), 'invalid_argument', /not DER/);
  const mismatched = clientOf({ publicKey: other.jwk, sign: signWith('ieee-p1363') });
  await refused(mismatched.append({}), 'invalid_argument', /does not verify/);
  await refused(clientOf(acme.jwk).append({}), 'invalid_argument', /expected a private key/);
  await refused(client.appendBatch([{}, { signature: 'mine' }]), 'invalid_argument', /^entry 2: .*already has/);
});
