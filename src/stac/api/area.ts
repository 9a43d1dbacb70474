// The place that a search asks for, as `bbox` or as `intersects`.
import { TreeringError } from '../../errors.js';
import type { JsonObject } from '../../formats/json/parse.js';
import { type Box, boxOf, comparisons, hasOpenRing, positionsOf, shapesOf, singlePartsOf } from './geometry.js';
import type { Geometry } from './input.js';
import type { Search } from './search-input.js';

/** Up to this many parts each get a box. One box around a shape that is cut at the antimeridian would span the globe. */
const MAX_SEPARATE_PARTS = 4;

/** A shape of the search, moved east or west by whole turns of the globe, or not at all. */
interface Copy {
  box: Box;
  parts(): Geometry[];
  /** Whether the copy is only for items that reach beyond ±180. Others would touch it across the edge of the map. */
  isForOverhangs: boolean;
}

export class Area {
  readonly #copies: Copy[];
  readonly #bbox: number[] | undefined;

  static of({ bbox, intersects }: Search): Area | undefined {
    if (intersects && hasOpenRing(intersects))
      throw new TreeringError('invalid_argument', 'intersects has a ring that does not end where it starts');
    if (intersects) {
      const parts = singlePartsOf(intersects);
      return new Area(parts.length <= MAX_SEPARATE_PARTS ? parts : [intersects]);
    }
    return bbox ? new Area(shapesOf(bbox.length === 6 ? [bbox[0], bbox[1], bbox[3], bbox[4]] : bbox), bbox) : undefined;
  }

  private constructor(shapes: Geometry[], bbox?: number[]) {
    this.#copies = shapes.flatMap(copiesOf);
    this.#bbox = bbox;
  }

  /** The bounding box of each item in the area meets one of these. */
  get boxes(): Box[] {
    return this.#copies.map(({ box }) => box);
  }

  /** Compares an item with the area in small pieces, and yields each result. It is in the area if any is true. */
  *comparisons(item: JsonObject): Generator<boolean> {
    const geometry = item.geometry as Geometry | null;
    const own = geometry && boxOf(geometry);
    if (!own || !this.#isAtElevation(geometry, item.bbox)) return;
    for (const { box, parts, isForOverhangs } of this.#copies) {
      if (!meets(box, own) || (isForOverhangs && !overhangs(own))) continue;
      if (this.#bbox && contains(box, own)) yield true;
      else yield* comparisons(parts(), geometry);
    }
  }

  /** An item's elevation is in its bbox or its positions. STAC's item search puts an item that has none at 0. */
  #isAtElevation(geometry: Geometry, own: unknown): boolean {
    if (this.#bbox?.length !== 6) return true;
    const [, , lowest, , , highest] = this.#bbox;
    const elevations: number[] =
      Array.isArray(own) && own.length === 6 && own.every(Number.isFinite)
        ? [own[2], own[5]]
        : positionsOf(geometry).map(([, , z = 0]) => z);
    return elevations.some((z) => z >= lowest) && elevations.some((z) => z <= highest);
  }
}

/**
 * Longitudes that differ by 360 are one place. Catalogs run from 0 to 360, or let a scene reach past the antimeridian,
 * and a web map that was panned sends any longitude. So a shape is also tried on the usual map and on each side of it.
 */
function copiesOf(shape: Geometry): Copy[] {
  const box = boxOf(shape);
  if (!box) return [];
  const [west, south, east, north] = box;
  const toUsual = -360 * Math.round((west / 2 + east / 2) / 360);
  return [...new Set([0, toUsual, toUsual - 360, toUsual + 360])].map((shift) => {
    let parts: Geometry[] | undefined;
    return {
      box: [west + shift, south, east + shift, north],
      parts: () => (parts ??= singlePartsOf(shape).map((part) => shifted(part, shift))),
      isForOverhangs: shift !== 0 && !overhangs(box),
    };
  });
}

function shifted(part: Geometry, degrees: number): Geometry {
  const move = (nested: unknown[]): unknown[] =>
    typeof nested[0] === 'number' ? [nested[0] + degrees, nested[1]] : (nested as unknown[][]).map(move);
  return degrees !== 0 && 'coordinates' in part ? ({ ...part, coordinates: move(part.coordinates) } as Geometry) : part;
}

function overhangs([west, , east]: Box): boolean {
  return west < -180 || east > 180;
}

function meets(a: Box, b: Box): boolean {
  return a[0] <= b[2] && a[1] <= b[3] && a[2] >= b[0] && a[3] >= b[1];
}

function contains(outer: Box, inner: Box): boolean {
  return outer[0] <= inner[0] && outer[1] <= inner[1] && outer[2] >= inner[2] && outer[3] >= inner[3];
}
