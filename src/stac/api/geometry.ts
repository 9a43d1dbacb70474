import { booleanIntersects } from '@turf/boolean-intersects';
import type { Geometry } from './input.js';

type Box = [west: number, south: number, east: number, north: number];

function partsOf(geometry: Geometry): Geometry[] {
  return geometry.type === 'GeometryCollection' ? geometry.geometries : [geometry];
}

/** A geometry's bounding box, or undefined if the geometry has no position. */
export function boxOf(geometry: Geometry): Box | undefined {
  const box: Box = [Infinity, Infinity, -Infinity, -Infinity];
  (function extend(nested: unknown[]): void {
    if (typeof nested[0] !== 'number') {
      for (const inner of nested) extend(inner as unknown[]);
      return;
    }
    const [x, y] = nested as number[];
    [box[0], box[1], box[2], box[3]] = [
      Math.min(box[0], x),
      Math.min(box[1], y),
      Math.max(box[2], x),
      Math.max(box[3], y),
    ];
  })(partsOf(geometry).map((part) => ('coordinates' in part ? part.coordinates : [])));
  return box[0] <= box[2] ? box : undefined;
}

/** Converts a search's bbox to one geometry, or to two if it crosses the antimeridian. */
export function shapesOf([west, south, east, north]: number[]): Geometry[] {
  if (west > east)
    return [
      ...shapesOf([west, south, Math.max(west, 180), north]),
      ...shapesOf([Math.min(east, -180), south, east, north]),
    ];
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

export function intersects(a: Geometry, b: Geometry): boolean {
  return partsOf(a).some((left) => partsOf(b).some((right) => booleanIntersects(left, right)));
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
