// What a set of keys lets each key vouch for. The statements are made by the plain implementation, and no log runs.
import { describe, expect, test } from 'vitest';
import { mergeKeys } from '../../src/formats/hcs27/key-chain.js';
import { verify } from '../../src/verify/index.js';
import { PlainLog } from '../support/plain-log.js';
import { numbered } from '../support/reference.js';
import { forger } from '../support/thief.js';

const LOG = { origin: 'log.example', raid: 'log' };
const [first, second, third, thief] = [0, 1, 2, 3].map(() => forger(LOG));
const endorsed = (by, key, retirement?) => ({ ...by.endorse(key.jwk), retirement });
const SECOND = endorsed(first, second, second.retirement(numbered(5)));
const THIRD = endorsed(second, third, third.retirement(numbered(8)));
const revoking = (jwk, signer, size, ...keys) => ({
  ...jwk,
  retirement: signer.retirement(
    numbered(size),
    keys.map((key) => key.jwk.kid),
  ),
});
const refused = (message) => ({ step: 'key', message: expect.stringMatching(message) });
const verifyWith = (head, ...keys) => verify(head, { keys: { keys } });

describe('a retired key', () => {
  test('vouches up to its last tree, and for no larger or other one', async () => {
    const keys = [first.jwk, SECOND, THIRD];
    for (const head of [first.head([]), first.head(numbered(5)), second.head(numbered(8)), third.head(numbered(99))])
      await verifyWith(head, ...keys);
    await expect(verifyWith(first.head(numbered(6)), ...keys)).rejects.toMatchObject(refused(/retired at size 5/));
    await expect(verifyWith(second.head(numbered(9)), ...keys)).rejects.toMatchObject(refused(/retired at size 8/));
    await expect(verifyWith(first.head(numbered(5, 1)), ...keys)).rejects.toMatchObject(refused(/another root/));
  });

  test.each([
    ['naming another log', { raid: 'other' }, [first.jwk, SECOND]],
    ['naming no log', { raid: undefined }, [first.jwk, SECOND]],
    ['a made-up kid, where the user has it without one', { kid: 'x' }, [{ ...first.jwk, kid: undefined }, SECOND]],
    ["the user's own name for it", { kid: 'old' }, [{ ...first.jwk, kid: 'old' }, SECOND]],
    ['a second listing', { kid: 'old' }, [first.jwk, SECOND, { ...first.jwk, kid: 'old' }]],
    ['the order of the keys', {}, [SECOND, first.jwk]],
    ['a retirement of its own', {}, [{ ...first.jwk, retirement: first.retirement(numbered(9)) }, SECOND]],
  ])('does not escape by %s', async (_way, header, keys) => {
    await expect(verifyWith(first.head(numbered(6), header), ...keys)).rejects.toMatchObject(refused(/retired at/));
  });

  test("cannot sign its successor's retirement", async () => {
    const raised = { ...SECOND, retirement: first.retirement(numbered(9)) };
    await expect(verifyWith(first.head(numbered(6)), first.jwk, raised)).rejects.toMatchObject({
      code: 'invalid_argument',
      message: expect.stringMatching(/retirement .* is damaged/),
    });
  });

  test('is bound by a later key if its own successor says nothing, as after a rotation by an older release', async () => {
    const keys = [first.jwk, endorsed(first, second), THIRD];
    await verifyWith(first.head(numbered(8)), ...keys);
    await expect(verifyWith(first.head(numbered(9)), ...keys)).rejects.toMatchObject(refused(/retired at size 8/));
  });

  test('can revoke neither a later key nor an earlier one, and cannot lift a revocation', async () => {
    const keys = [revoking(first.jwk, first, 0, second, third), revoking(SECOND, second, 5, first, third), THIRD];
    for (const key of [first, second, third]) await verifyWith(key.head(numbered(2)), ...keys);
    await expect(
      verifyWith(first.head(numbered(2)), first.jwk, SECOND, revoking(THIRD, third, 8, first)),
    ).rejects.toMatchObject(refused(/is revoked/));
  });

  test('signs no notice beyond its bound, even one that a writer got into the log', async () => {
    const log = new PlainLog([['/name']], { raid: LOG.raid, signer: first }).append({ n: 0 }).setRules();
    const retirement = second.jws(
      { typ: 'treering-retirement+jwt' },
      { raid: LOG.raid, revoked: [first.jwk.kid], treeSize: '2', rootHash: log.head().rootHash },
    );
    log.signer = second;
    log.append(log.signed({ rules: {} }, { signer: first }));
    const keys = [first.jwk, endorsed(first, second, retirement)];
    expect(await verifyWith(log.provedNotice(1), ...keys)).toMatchObject({ kind: 'rules' });
    await expect(verifyWith(log.provedNotice(2), ...keys)).rejects.toMatchObject({ step: 'signature' });
  });

  test('cannot frame the log: evidence that rests on it decides nothing', async () => {
    const fork = (smaller, keys?) => ({
      type: 'treering-fork-evidence/v1',
      smaller,
      larger: second.head(numbered(7)),
      keys,
    });
    const evidence = fork(first.head(numbered(7, 1)), { keys: [SECOND] });
    await expect(verifyWith(evidence, first.jwk, SECOND)).rejects.toMatchObject({ code: 'pending' });
    // A retirement that comes with the evidence is no excuse, or a log could rotate its way out of a fork.
    expect(await verifyWith(evidence, first.jwk)).toMatchObject({ kind: 'fork' });
    const ofRival = fork(thief.head(numbered(7, 1)), { keys: [endorsed(first, thief)] });
    await expect(verifyWith(ofRival, first.jwk, SECOND)).rejects.toMatchObject(refused(/not among the trusted/));
  });
});

describe('pinned keys', () => {
  const merged = (known, served) => mergeKeys(known, served, LOG.raid);
  const REVOKING = revoking(SECOND, second, 5, first);

  test('learn successors, bounds and revocations, also for keys that the user gave bare', async () => {
    const served = [first.jwk, REVOKING, THIRD];
    for (const known of [[first.jwk], [first.jwk, second.jwk], [first.jwk, SECOND]])
      expect(await merged(known, served)).toEqual({ keys: served, rivals: undefined });
  });

  test.each([
    ['is stale', [first.jwk]],
    ['lacks the revocation', [first.jwk, SECOND]],
    ['lacks the retirement', [first.jwk, endorsed(first, second)]],
    ['has a forged retirement', [first.jwk, revoking(SECOND, first, 5, first, second)]],
    ['moves the bound', [first.jwk, revoking(SECOND, second, 9, first, thief)]],
    ['has a successor for a made-up log', [first.jwk, first.endorse(thief.jwk, { raid: 'other' })]],
  ])('forget nothing when the served set %s', async (_how, served) => {
    const keys = [first.jwk, REVOKING];
    for (const raid of [LOG.raid, 'other'])
      expect(await mergeKeys(keys, served, raid)).toEqual({ keys, rivals: undefined });
  });

  test('take in no second successor, nor any key after it', async () => {
    const rival = endorsed(first, thief);
    const { keys, rivals } = await merged([first.jwk, SECOND], [first.jwk, rival, endorsed(thief, third)]);
    expect([keys, rivals]).toEqual([
      [first.jwk, SECOND],
      [SECOND, rival],
    ]);
  });
});

describe('two successors of one key', () => {
  const evidence = (successors, keys?) => ({ type: 'treering-successors-evidence/v1', successors, keys });

  test('are evidence for anyone who trusts that key or an earlier one, even once it is revoked', async () => {
    const found = { kind: 'two-successors', key: second.jwk.kid, successors: [third.jwk.kid, thief.jwk.kid] };
    const value = evidence([THIRD, endorsed(second, thief)], { keys: [SECOND] });
    expect(await verifyWith(value, first.jwk)).toMatchObject(found);
    expect(await verifyWith(value, first.jwk, SECOND, revoking(THIRD, third, 8, second))).toMatchObject(found);
    await expect(verify(value, { keys: { keys: [first.jwk] }, origin: 'other' })).rejects.toMatchObject({
      step: 'origin',
    });
  });

  test.each([
    ['one successor twice', [SECOND, endorsed(first, second)], 'consistency'],
    ['a chain', [SECOND, THIRD], 'consistency'],
    ['two logs that shared a key', [SECOND, first.endorse(thief.jwk, { raid: 'other' })], 'origin'],
    ['an untrusted signer', [endorsed(thief, second), endorsed(thief, third)], 'key'],
    ['a moved endorsement', [SECOND, { ...thief.jwk, endorsement: SECOND.endorsement }], 'key'],
    ['one key alone', [SECOND], 'format'],
  ])('are not shown by %s', async (_what, successors, step) => {
    await expect(verifyWith(evidence(successors), first.jwk, SECOND)).rejects.toMatchObject({ step });
  });

  test('vouch for nothing if a key set has them both', async () => {
    const keys = [first.jwk, SECOND, THIRD, endorsed(first, thief)];
    for (const key of [second, third, thief])
      await expect(verifyWith(key.head(numbered(1)), ...keys)).rejects.toMatchObject(refused(/two successors/));
  });

  test('in a circle of stolen keys do not hang the verifier', async () => {
    await verifyWith(third.head([]), endorsed(second, first), endorsed(first, second), third.jwk);
  });
});
