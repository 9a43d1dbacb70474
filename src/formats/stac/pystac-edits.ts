// What pystac changes when it reads a document and saves it, as of pystac 1.16 and pystac-client 0.9. Each function
// lists the forms that some fields may have had before, the likeliest first.
import type { JsonObject } from '../json/parse.js';
import { isObject, textOf } from './object-hash.js';

export type Path = (string | number)[];
/** Sets the field at a path, or removes it if the value is undefined. */
export type Edit = [path: Path, value: unknown];
/** The guesses at one earlier state. A guess with no edits says that pystac left the fields alone. */
export type Guesses = Edit[][];

const UNCHANGED: Edit[] = [];
const EARLY_VERSIONS = ['1.0.0-beta.2', '1.0.0-rc.4', '1.0.0-rc.3', '1.0.0-rc.2', '1.0.0-rc.1', '1.1.0-beta.1'];

/** The versions that pystac upgrades, by extension. It also replaces the short names that were used before STAC 1.0. */
const UPGRADED = new Map(
  Object.entries({
    classification: ['1.1.0', '1.0.0'],
    datacube: ['2.1.0', '2.0.0', '1.0.0'],
    eo: ['1.0.0'],
    file: ['2.0.0', '1.0.0'],
    grid: ['1.0.0'],
    'item-assets': [],
    label: ['1.0.0'],
    mlm: ['1.3.0', '1.2.0', '1.1.0', '1.0.0'],
    pointcloud: [],
    projection: ['1.1.0', '1.0.0', '1.2.0'],
    raster: ['1.0.0'],
    sar: [],
    sat: [],
    scientific: [],
    storage: ['1.0.0'],
    table: ['1.1.0', '1.0.1', '1.0.0'],
    timestamps: ['1.0.0'],
    version: ['1.0.0', '1.1.0'],
    view: [],
  }),
);

/** These limits keep the guesses few, whatever a document holds. */
const MAX_LISTED = 32;
const MAX_FOLDER_DEPTH = 32;

/** Returns the guesses for each part of a document that pystac may have changed, under a name for that part. */
export function guessesFor(document: JsonObject): Map<string, Guesses> {
  const parts: [string, Guesses][] = [
    ['version', versions(document)],
    ['license', licenses(document)],
    ['projection', epsgCodes(document)],
    ['assets', assetHrefs(document)],
    ['links', apiLinks(document)],
    ...dates(document),
    ...extensions(document),
    ...emptyFields(document),
  ];
  return new Map(parts.filter(([, guesses]) => guesses.some((edits) => edits.length > 0)));
}

/** Whether a document's fields are in the order in which pystac writes them. */
export function hasPystacLayout(document: JsonObject): boolean {
  return /^type,(id,stac_version,description,links|stac_version,(stac_extensions,id,geometry|id,properties,geometry)),/.test(
    `${Object.keys(document)},`,
  );
}

const each = (path: Path, values: unknown[]): Guesses => values.map((value) => [[path, value]]);
const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const fieldsOf = (value: unknown): JsonObject => (isObject(value) ? value : {});
const proofHrefOf = ({ links }: JsonObject): string =>
  textOf(
    listOf(links)
      .map(fieldsOf)
      .find(({ rel }) => rel === 'merkle-proof')?.href,
  );

function versions({ stac_version }: JsonObject): Guesses {
  const early = each(['stac_version'], EARLY_VERSIONS);
  if (stac_version === '1.0.0') return [UNCHANGED, ...each(['stac_version'], ['1.1.0']), ...early];
  return stac_version === '1.1.0' ? [...each(['stac_version'], ['1.0.0']), UNCHANGED, ...early] : [];
}

function licenses(document: JsonObject): Guesses {
  const isItem = document.type === 'Feature';
  if ((isItem ? fieldsOf(document.properties) : document).license !== 'other') return [];
  return [...each(isItem ? ['properties', 'license'] : ['license'], ['proprietary', 'various']), UNCHANGED];
}

/** pystac writes a time with six digits after the point or with none, and with Z for UTC. */
function dates({ properties, extent }: JsonObject): [string, Guesses][] {
  const intervals = listOf(fieldsOf(fieldsOf(extent).temporal).interval).slice(0, MAX_LISTED);
  const times: Edit[] = [
    [['properties', 'datetime'], fieldsOf(properties).datetime],
    ...intervals.flatMap((ends, i) =>
      [0, 1].map((j): Edit => [['extent', 'temporal', 'interval', i, j], listOf(ends)[j]]),
    ),
  ];
  return times.flatMap(([path, time]) => {
    const [, seconds, fraction = '', zone] =
      /^([\d-]{10}T[\d:]{8})(?:\.(\d{6}))?(Z|[+-]\d\d:\d\d)$/.exec(textOf(time)) ?? [];
    if (!seconds) return [];
    const digits = fraction.replace(/0+$/, '');
    const zones = zone === 'Z' ? ['Z', '+00:00', ''] : [zone];
    const spellings = [
      [0, 3, 6],
      [1, 2, 4, 5, 7, 9],
    ].flatMap((lengths) =>
      zones.flatMap((end) =>
        lengths
          .filter((length) => length >= digits.length)
          .map((length) => seconds + (length > 0 ? `.${digits.padEnd(length, '0')}` : '') + end),
      ),
    );
    return [[path.join('.'), spellings.map((text): Edit[] => (text === time ? UNCHANGED : [[path, text]]))]];
  });
}

function extensions({ stac_extensions }: JsonObject): [string, Guesses][] {
  return listOf(stac_extensions)
    .slice(0, MAX_LISTED)
    .flatMap((url, i) => {
      const [, start, name] = /^(https:\/\/stac-extensions\.github\.io\/([\w-]+))\/v/.exec(textOf(url)) ?? [];
      const earlier = UPGRADED.get(name)?.map((version) => `${start}/v${version}/schema.json`);
      if (!earlier) return [];
      const names = name === 'projection' ? [name, 'proj'] : [name];
      return [[`extension ${name}`, [UNCHANGED, ...each(['stac_extensions', i], [...earlier, ...names])]]];
    });
}

/** pystac turns `"proj:epsg": 4326` into `"proj:code": "EPSG:4326"`, and drops a proj:epsg that is null. */
function epsgCodes(document: JsonObject): Guesses {
  if (!listOf(document.stac_extensions).some((url) => textOf(url).includes('/projection/'))) return [];
  const holders: Edit[] = [
    [['properties'], document.properties],
    ...Object.entries(fieldsOf(document.assets)).map(([name, asset]): Edit => [['assets', name], asset]),
  ];
  const edits = holders.flatMap(([path, holder]): Edit[] => {
    const code = /^EPSG:(\d{1,9})$/.exec(textOf(fieldsOf(holder)['proj:code']))?.[1];
    return code
      ? [
          [[...path, 'proj:epsg'], Number(code)],
          [[...path, 'proj:code'], undefined],
        ]
      : [];
  });
  const withNull: Edit[] = [[['properties', 'proj:epsg'], null], ...edits];
  return edits.length > 0 ? [edits, UNCHANGED, withNull] : [UNCHANGED, withNull];
}

/** pystac adds some empty fields to an item, and drops the empty fields of a catalog or a collection. */
function emptyFields(document: JsonObject): [string, Guesses][] {
  const isItem = document.type === 'Feature';
  const dropped = isItem
    ? { collection: null, bbox: null }
    : { keywords: [], providers: [], summaries: {}, assets: {} };
  const isEmpty = (value: unknown): boolean => typeof value === 'object' && Object.keys(value ?? [0]).length === 0;
  const edits: Edit[] = [
    ...Object.entries(dropped).flatMap(([name, value]): Edit[] => (name in document ? [] : [[[name], value]])),
    ...['stac_extensions', 'assets', 'bbox'].flatMap((name): Edit[] =>
      isEmpty(document[name]) ? [[[name], undefined]] : [],
    ),
    ...(fieldsOf(document.properties).datetime === null ? [[['properties', 'datetime'], undefined] as Edit] : []),
  ];
  return edits.map((edit) => [`empty ${edit[0]}`, [UNCHANGED, [edit]]]);
}

/**
 * When pystac moves a document, it rewrites relative hrefs so that they still lead to the files. Each guess takes some
 * folder on their way for the document's old one. A modifier of pystac-client may also sign hrefs with a query.
 */
function assetHrefs(document: JsonObject): Guesses {
  const hrefs = Object.entries(fieldsOf(document.assets)).map(([name, asset]) => [name, textOf(fieldsOf(asset).href)]);
  const rewritten = (list: string[][], change: (href: string) => string): Edit[] =>
    list.flatMap(([name, href]): Edit[] => (change(href) === href ? [] : [[['assets', name, 'href'], change(href)]]));
  const paths = hrefs.filter(([, href]) => href !== '' && !href.includes('://'));
  const segmentsOf = (href: string): string[] => href.split('/').filter((segment) => segment !== '.');
  const way = segmentsOf(paths[0]?.[1] ?? '')
    .slice(0, -1)
    .slice(0, MAX_FOLDER_DEPTH);
  // The link to a document's proof still names the folder in which it was stamped.
  const stampedIn = (stampedPathIn(proofHrefOf(document))?.split('/') ?? []).slice(0, -1).slice(-MAX_FOLDER_DEPTH);
  const starts = Array.from({ length: way.length + 1 }, (_, i) => way.slice(0, way.length - i));
  const folders = [...starts, ...starts.flatMap((start) => stampedIn.map((_, i) => [...start, ...stampedIn.slice(i)]))];
  const isLikely = (folder: string[]): boolean => folder.at(-1) === stampedIn.at(-1);
  const guesses = folders
    .toSorted((a, b) => Number(isLikely(b)) - Number(isLikely(a)))
    .slice(0, MAX_LISTED)
    .flatMap((folder) =>
      ['./', ''].map((dot) => rewritten(paths, (href) => relativeHref(folder, segmentsOf(href), dot))),
    );
  const unsigned = rewritten(hrefs, (href) => href.replace(/\?.*/s, ''));
  return [...new Map([UNCHANGED, unsigned, ...guesses].map((edits) => [JSON.stringify(edits), edits])).values()];
}

function relativeHref(folder: string[], file: string[], dot: string): string {
  let shared = 0;
  while (shared < folder.length && folder[shared] === file[shared]) shared++;
  return ('../'.repeat(folder.length - shared) || dot) + file.slice(shared).join('/');
}

/** The path within its catalog at which an object was stamped, going by the link to its proof. */
export function stampedPathIn(proofHref: string): string | undefined {
  try {
    const path = /(?:^|\/)merkle-proofs\/(.+)/.exec(proofHref)?.[1];
    return path && decodeURIComponent(path);
  } catch {
    return undefined;
  }
}

/** An API hashes an item's links. pystac gives a title to those that it has followed, and writes its own self link. */
function apiLinks(document: JsonObject): Guesses {
  const [, self, root] = /^((.*\/)collections\/[^/]+\/items\/[^/]+)\/proof$/.exec(proofHrefOf(document)) ?? [];
  if (!self) return [];
  const links = listOf(document.links).map(fieldsOf);
  const untitled = links.map(({ title, ...link }, i) =>
    ['root', 'parent', 'collection'].includes(link.rel as string) ? link : links[i],
  );
  const served = [
    { rel: 'self', type: 'application/geo+json', href: self },
    ...untitled
      .filter(({ rel }) => rel !== 'self')
      .map((link) => (link.rel === 'root' ? { ...link, href: root } : link)),
  ];
  const textOfLinks = (list: JsonObject[]): string => JSON.stringify(list.map((link) => Object.entries(link).sort()));
  const changed = [served, untitled].filter((list) => textOfLinks(list) !== textOfLinks(links));
  return [...each(['links'], changed), UNCHANGED];
}
