import { booleanIntersects } from '@turf/boolean-intersects';
import type { Geometry } from './input.js';

export type Box = [west: number, south: number, east: number, north: number];

const PIECE_POSITIONS = 128;

function partsOf(geometry: Geometry): Geometry[] {
  return geometry.type === 'GeometryCollection' ? geometry.geometries : [geometry];
}

export function positionsOf(geometry: Geometry): number[][] {
  return singlePartsOf(geometry).flatMap((part) => (part.type === 'Point' ? [part.coordinates] : linesOf(part).flat()));
}

/** A geometry's bounding box, or undefined if the geometry has no position. */
export function boxOf(geometry: Geometry): Box | undefined {
  let [west, south, east, north] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [x, y] of positionsOf(geometry))
    [west, south, east, north] = [Math.min(west, x), Math.min(south, y), Math.max(east, x), Math.max(north, y)];
  return west <= east ? [west, south, east, north] : undefined;
}

/** Converts a search's bbox to one geometry, or to two if it crosses the antimeridian. */
export function shapesOf([west, south, east, north]: number[]): Geometry[] {
  if (west > east) {
    if (west <= 180 && east >= -180)
      return [...shapesOf([west, south, 180, north]), ...shapesOf([-180, south, east, north])];
    return shapesOf([west, south, west + ((360 - ((west - east) % 360)) % 360), north]);
  }
  if (west === east && south === north) return [{ type: 'Point', coordinates: [west, south] }];
  if (west === east || south === north)
    return [
      {
        type: 'LineString',
        coordinates: [
          [west, south],
          [east, north],
        ],
      },
    ];
  return [
    {
      type: 'Polygon',
      coordinates: [
        [
          [west, south],
          [east, south],
          [east, north],
          [west, north],
          [west, south],
        ],
      ],
    },
  ];
}

/**
 * Compares a search's shapes with an item's geometry, one small piece at a time, and yields each result. They intersect
 * if any result is true. The shapes must come from `singlePartsOf`.
 * Turf's time can grow with the square of a shape's length, and it cannot be interrupted.
 */
export function* comparisons(shapes: Geometry[], item: Geometry): Generator<boolean> {
  const itemParts = singlePartsOf(item);
  for (const shape of shapes) {
    const lines = linesOf(shape);
    const isShort = lines.reduce((sum, line) => sum + line.length, 0) <= PIECE_POSITIONS;
    for (const part of itemParts) {
      if (isShort) {
        yield booleanIntersects(shape, part);
        continue;
      }
      // A part that touches none of a polygon's rings is either wholly inside the polygon or wholly outside.
      const position = part.type === 'Point' ? part.coordinates : linesOf(part)[0][0];
      if (shape.type === 'Polygon') yield booleanIntersects(shape, { type: 'Point', coordinates: position });
      for (const line of lines) {
        for (let start = 0; start < line.length - 1; start += PIECE_POSITIONS - 1)
          yield booleanIntersects(
            { type: 'LineString', coordinates: line.slice(start, start + PIECE_POSITIONS) },
            part,
          );
      }
    }
  }
}

/** Takes a geometry apart into points, lines and polygons. */
export function singlePartsOf(geometry: Geometry): Geometry[] {
  return partsOf(geometry).flatMap((part): Geometry[] => {
    if (part.type === 'MultiPoint') return part.coordinates.map((coordinates) => ({ type: 'Point', coordinates }));
    if (part.type === 'MultiLineString')
      return part.coordinates.map((coordinates) => ({ type: 'LineString', coordinates }));
    if (part.type === 'MultiPolygon') return part.coordinates.map((coordinates) => ({ type: 'Polygon', coordinates }));
    return [part];
  });
}

function linesOf(part: Geometry): number[][][] {
  return part.type === 'Polygon' ? part.coordinates : part.type === 'LineString' ? [part.coordinates] : [];
}

/**
 * Whether a polygon has a ring that does not end where it starts. Turf throws on such a ring, so it must be refused.
 */
export function hasOpenRing(geometry: Geometry): boolean {
  const rings = partsOf(geometry).flatMap((part) =>
    part.type === 'Polygon' ? part.coordinates : part.type === 'MultiPolygon' ? part.coordinates.flat() : [],
  );
  return rings.some((ring) => ring[0].join() !== ring[ring.length - 1].join());
}
