import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as portable from '../../src/formats/digest.js';
import { readRoot, toBase64Url } from '../../src/formats/hcs27/encoding.js';
import * as native from '../../src/native/digest.js';

test('the native digests and their spellings equal the portable ones', () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 300 }), fc.nat(8), (data, offset) => {
      const [ours, theirs] = [new Uint8Array(40), new Uint8Array(40)];
      native.sha256Into(data, ours, offset);
      portable.sha256Into(data, theirs, offset);
      expect(ours).toEqual(theirs);
      for (const encoding of ['hex', 'base64']) {
        expect(native.encodeDigest(ours, offset, encoding)).toBe(portable.encodeDigest(ours, offset, encoding));
      }
    }),
    { seed: 256, numRuns: 1000 },
  );
});

test('a root reads the same from each encoding', () => {
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 32, maxLength: 32 }), (hash) => {
      const spellings = ['hex', 'base64', 'base64url'].map((encoding) => Buffer.from(hash).toString(encoding));
      for (const spelling of [...spellings, spellings[0].toUpperCase()]) expect(readRoot(spelling)).toEqual(hash);
      expect(toBase64Url(hash)).toBe(spellings[2]);
    }),
    { seed: 64, numRuns: 500 },
  );
});
