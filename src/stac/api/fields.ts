// The fields of an item that `query` and `sortby` can name.
import { isJsonObject, type JsonObject } from '../../formats/json/parse.js';

/** `id`, `collection`, or a property's name after "properties.". */
export type Field = 'id' | 'collection' | `properties.${string}`;

export const FIELD_RULE = 'must name id, collection or a property';

const PREFIX = 'properties.';
const OTHER_MEMBERS = /^(assets|bbox|geometry|links|properties|stac_extensions|stac_version)?(\.|$)/;

/** Reads a field's name, in which "properties." is optional. Returns undefined for any other part of an item. */
export function fieldNamed(name: string): Field | undefined {
  if (name === 'id' || name === 'collection' || name.startsWith(PREFIX)) return name as Field;
  return OTHER_MEMBERS.test(name) ? undefined : `${PREFIX}${name}`;
}

/** A field's value, or null if the item lacks it. Dots lead into nested objects, unless a property has that very name. */
export function fieldOf(item: JsonObject, field: Field): unknown {
  if (field === 'id' || field === 'collection') return item[field];
  const name = field.slice(PREFIX.length);
  return memberOf(item.properties, name) ?? name.split('.').reduce(memberOf, item.properties);
}

function memberOf(object: unknown, key: string): unknown {
  return isJsonObject(object) && Object.hasOwn(object, key) ? object[key] : null;
}
