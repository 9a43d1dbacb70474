// The schemas and limits of the STAC API's input.
import { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';

export const API_LIMITS = {
  itemBytes: 1024 * 1024,
  bodyBytes: 32 * 1024 * 1024,
  items: 10_000,
  pageBytes: 16 * 1024 * 1024,
  /** The time that one search may spend comparing geometries. */
  searchMs: 3000,
} as const;

const Position = z.array(z.number()).min(2);
const Line = z.array(Position).min(2);
const Rings = z.array(z.array(Position).min(4)).min(1);
const shape = <Name extends string, Coordinates extends z.ZodType>(type: Name, coordinates: Coordinates) =>
  z.object({ type: z.literal(type), coordinates });
const Simple = z.discriminatedUnion('type', [
  shape('Point', Position),
  shape('MultiPoint', z.array(Position)),
  shape('LineString', Line),
  shape('MultiLineString', z.array(Line)),
  shape('Polygon', Rings),
  shape('MultiPolygon', z.array(Rings)),
]);
const Geometry = z.discriminatedUnion('type', [
  ...Simple.options,
  z.object({ type: z.literal('GeometryCollection'), geometries: z.array(Simple) }),
]);
export type Geometry = z.infer<typeof Geometry>;

/** Parses an RFC 3339 time to milliseconds since 1970, keeping any fraction. Returns NaN for any other text. */
function timeOf(text: string): number {
  const [, date, time, fraction = '', zone] =
    /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)$/i.exec(text) ?? [];
  if (!z.iso.date().safeParse(date).success) return Number.NaN;
  return Date.parse(`${date}T${time.replace(/60$/, '59')}${zone.toUpperCase()}`) + Number(`0${fraction}`) * 1000;
}
const Time = z.string().transform(timeOf).refine(Number.isFinite, 'must be an RFC 3339 date and time');

/** An id becomes one segment of a URL, where "." and ".." would be resolved away. */
const Id = z
  .string()
  .min(1)
  .max(1000)
  .refine((id) => id !== '.' && id !== '..', 'cannot be "." or ".."');
const Common = {
  id: Id,
  links: z.array(z.looseObject({ rel: z.string(), href: z.string() })).optional(),
  stac_extensions: z.array(z.string()).nullish(),
};

export const Collection = z.looseObject({
  ...Common,
  type: z.literal('Collection'),
  stac_version: z.string(),
  description: z.string(),
  license: z.string(),
  extent: z.looseObject({}),
});

export const Item = z.looseObject({
  ...Common,
  type: z.literal('Feature'),
  stac_version: z.string(),
  collection: z.string().nullish(),
  geometry: Geometry.nullable(),
  properties: z
    .looseObject({ datetime: Time.nullish(), start_datetime: Time.nullish(), end_datetime: Time.nullish() })
    .refine(
      (times) =>
        (times.datetime ?? times.start_datetime ?? undefined) !== undefined &&
        (times.datetime ?? times.end_datetime ?? undefined) !== undefined,
      'needs datetime, or start_datetime and end_datetime',
    ),
});

const Interval = z.string().transform((text, context) => {
  const parts = text.split('/');
  const [start, end] = [parts[0], parts.at(-1) as string].map((part, i) =>
    parts.length === 2 && /^(\.\.)?$/.test(part) ? (i ? Infinity : -Infinity) : timeOf(part),
  );
  if (parts.length > 2 || !(start <= end) || (start === -Infinity && end === Infinity)) {
    context.addIssue('must be an RFC 3339 time, or start/end in that order with ".." for one open end');
  }
  return { start, end };
});

const Bbox = z
  .array(z.number())
  .refine(({ length }) => length === 4 || length === 6, 'must have 4 or 6 numbers')
  .transform((box) => (box.length === 6 ? [box[0], box[1], box[3], box[4]] : box))
  .refine(([, south, , north]) => south <= north, 'must have its south below its north');

export const Search = z
  .object({
    limit: z.number().int().min(1).nullish(),
    bbox: Bbox.nullish(),
    intersects: Geometry.nullish(),
    datetime: Interval.nullish(),
    ids: z.array(z.string()).max(API_LIMITS.items).nullish(),
    collections: z.array(z.string()).max(API_LIMITS.items).nullish(),
    token: z
      .string()
      .regex(/^\d{1,15}$/, 'must come from a next link')
      .nullish(),
  })
  .refine(({ bbox, intersects }) => !bbox || !intersects, 'takes bbox or intersects, not both');
export type Search = z.infer<typeof Search>;

/** Converts a GET search's query parameters to the shape of a POST search's body. */
export function searchIn({ limit, bbox, intersects, ids, collections, ...rest }: Record<string, string>): object {
  const number = (text: string): number => (text.trim() === '' ? Number.NaN : Number(text));
  let geometry: unknown;
  try {
    geometry = intersects && JSON.parse(intersects);
  } catch {
    throw new TreeringError('invalid_argument', `intersects must be GeoJSON, got ${quote(intersects)}`);
  }
  return {
    ...rest,
    limit: limit && number(limit),
    bbox: bbox?.split(',').map(number),
    intersects: geometry,
    ids: ids?.split(','),
    collections: collections?.split(','),
  };
}

export function read<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.infer<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new TreeringError('invalid_argument', `${what}${path.length > 0 ? `, at ${path.join('.')}` : ''}: ${message}`);
}
