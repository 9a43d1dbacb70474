// The Merkle Tree extension requires a document with checksums to declare version 2.1.0 of the File Info extension.
import type { JsonObject } from '../formats/json/parse.js';
import { textOf } from '../formats/stac/object-hash.js';
import { assetsOf } from './document.js';

export const FILE_EXTENSION = 'https://stac-extensions.github.io/file/v2.1.0/schema.json';

const ANY_VERSION = /^(file$|https:\/\/stac-extensions\.github\.io\/file\/)/;
const EARLIER_VERSION = /^file$|\/file\/v(1\.0|2\.0)\.0\//;
const FIELDS_OF_VERSION_1 = ['file:bits_per_sample', 'file:data_type', 'file:nodata', 'file:unit'];

/**
 * Returns the index in `extensions` at which to write `FILE_EXTENSION`, if the document needs it. An earlier version
 * is replaced, unless the document has fields that the schema of 2.1.0 would refuse.
 */
export function placeForFileExtension(document: JsonObject, extensions: unknown[]): number | undefined {
  const assets = assetsOf(document).map(([, asset]) => asset);
  if (!assets.some((asset) => asset['file:checksum'] !== undefined) || extensions.includes(FILE_EXTENSION)) return;
  const at = extensions.findIndex((url) => ANY_VERSION.test(textOf(url)));
  if (at < 0) return extensions.length;
  const needsVersion1 = assets.some((asset) => FIELDS_OF_VERSION_1.some((field) => field in asset));
  return EARLIER_VERSION.test(textOf(extensions[at])) && !needsVersion1 ? at : undefined;
}
