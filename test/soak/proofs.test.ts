import { test } from 'vitest';
import { expectEveryPastProof, expectEveryProofWhileGrowing } from '../support/every-proof.js';

test('as a log grows to 130, every proof at every size is the one that RFC 9162 defines, and verifies', () =>
  expectEveryProofWhileGrowing(130));

test('after a restart, every proof at every past size up to 130 is still the same', () => expectEveryPastProof(130));
