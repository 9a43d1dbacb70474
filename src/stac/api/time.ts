import { z } from 'zod';

const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)$/i;
const CalendarDate = z.iso.date();

/** Parses an RFC 3339 time to milliseconds since 1970, keeping any fraction. Returns NaN for any other text. */
export function timeOf(text: string): number {
  const [, date, time, fraction = '', zone] = RFC_3339.exec(text) ?? [];
  if (date === undefined || !CalendarDate.safeParse(date).success) return Number.NaN;
  return Date.parse(`${date}T${time.replace(/60$/, '59')}${zone.toUpperCase()}`) + Number(`0${fraction}`) * 1000;
}
