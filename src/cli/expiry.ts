import { InvalidArgumentError } from 'commander';

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 };
/** A time needs a zone, since the command and the server may not share one. */
const DATE = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;
const END_OF_9999 = Date.UTC(10_000, 0);

/** Reads the value of --expires, such as `90d`, `2030-01-31` or `2030-01-31T12:00+01:00`, as an ISO time in UTC. */
export function readExpiry(text: string): string {
  const now = Date.now();
  const duration = /^(\d+)([smhdw])$/.exec(text);
  const time = duration ? now + Number(duration[1]) * UNIT_SECONDS[duration[2]] * 1000 : timeOf(text);
  if (Number.isNaN(time)) {
    throw new InvalidArgumentError(
      'Expected a duration such as 30s, 15m, 12h, 90d or 2w, or a date such as 2030-01-31 or 2030-01-31T12:00:00Z.',
    );
  }
  if (time <= now) throw new InvalidArgumentError('That time has already passed.');
  if (time >= END_OF_9999) throw new InvalidArgumentError('That time is after the year 9999.');
  return new Date(time).toISOString();
}

function timeOf(text: string): number {
  const day = DATE.exec(text)?.[1];
  // JavaScript reads the 30th of February as a day in March.
  return day && new Date(day).toJSON()?.startsWith(day) ? Date.parse(text) : Number.NaN;
}
