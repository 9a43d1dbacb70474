import { type ErrorCode, TRANSIENT_CODES } from '../errors.js';

export const EXIT = { done: 0, failed: 1, wrongCall: 2, cannotTell: 3 } as const;

export function exitCodeOf(code: ErrorCode): number {
  if (code === 'verification_failed' || code === 'damaged') return EXIT.failed;
  return TRANSIENT_CODES.includes(code) ? EXIT.cannotTell : EXIT.wrongCall;
}
