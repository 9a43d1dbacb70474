// Consensus timestamps, which a mirror node writes as seconds since 1970 with an optional fraction of up to nine digits.

export const TIMESTAMP = /^\d{1,12}(\.\d{1,9})?$/;

function nanosecondsOf(timestamp: string): bigint {
  const [seconds, fraction = ''] = timestamp.split('.');
  return BigInt(seconds + fraction.padEnd(9, '0'));
}

export function dateOf(timestamp: string): Date {
  return new Date(Number(nanosecondsOf(timestamp) / 1_000_000n));
}

export function isBefore(a: string, b: string): boolean {
  return nanosecondsOf(a) < nanosecondsOf(b);
}
