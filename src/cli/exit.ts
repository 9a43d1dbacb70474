import type { ErrorCode } from '../errors.js';

export const EXIT = { done: 0, failed: 1, wrongCall: 2, cannotTell: 3 } as const;

const TRANSIENT: ErrorCode[] = [
  'unreachable',
  'pending',
  'unavailable',
  'rate_limited',
  'overloaded',
  'commit_failed',
  'closed',
  'halted',
  'internal',
];

export function exitCodeOf(code: ErrorCode): number {
  if (code === 'verification_failed' || code === 'damaged') return EXIT.failed;
  return TRANSIENT.includes(code) ? EXIT.cannotTell : EXIT.wrongCall;
}
