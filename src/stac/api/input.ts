// The STAC API's limits, and the schemas of the documents that it takes.
import { z } from 'zod';
import { TreeringError } from '../../errors.js';
import { timeOf } from './time.js';

export const API_LIMITS = {
  itemBytes: 1024 * 1024,
  bodyBytes: 32 * 1024 * 1024,
  items: 10_000,
  defaultPage: 10,
  pageBytes: 16 * 1024 * 1024,
  /** The time that one page of a search may take, and the part of it that may go to comparing geometries. */
  searchMs: 15_000,
  geometryMs: 3000,
  /** The items that one search may sort in memory, and that are kept for later pages over all searches. */
  sortedItems: 500_000,
  sortFields: 8,
  queryFields: 100,
  /** The length of a field's name in `query` or `sortby`. */
  nameLength: 200,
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
export const Geometry = z.discriminatedUnion('type', [
  ...Simple.options,
  z.object({ type: z.literal('GeometryCollection'), geometries: z.array(Simple) }),
]);
export type Geometry = z.infer<typeof Geometry>;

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
    )
    .refine(
      (times) => !((times.start_datetime ?? -Infinity) > (times.end_datetime ?? Infinity)),
      'start_datetime is after end_datetime',
    ),
});

export function read<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.infer<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new TreeringError('invalid_argument', `${what}${path.length > 0 ? `, at ${path.join('.')}` : ''}: ${message}`);
}
