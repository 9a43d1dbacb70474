// Says in words how two sets of rules differ. They come from a log, so they may have any shape.
import { quote } from '../errors.js';
import { isJsonObject, type JsonObject } from '../formats/json/parse.js';

/** @example changesBetween({}, { indexes: [['/name']] }); // ['"indexes" added'] */
export function changesBetween(before: JsonObject, after: JsonObject): string[] {
  const [old, now] = [partsOf(before), partsOf(after)];
  return [...new Set([...now.keys(), ...old.keys()])]
    .filter((part) => old.get(part) !== now.get(part))
    .map((part) => `${part} ${old.has(part) ? (now.has(part) ? 'changed' : 'removed') : 'added'}`);
}

/** The JSON text of each member of the rules, with each owner as a part of its own. Owners may share a name. */
function partsOf(rules: JsonObject): Map<string, string> {
  const parts = new Map<string, string>();
  const add = (part: string, value: unknown): unknown =>
    parts.set(part, (parts.get(part) ?? '') + JSON.stringify(value));
  for (const [member, value] of Object.entries(rules)) {
    if (member !== 'owners' || !Array.isArray(value)) add(quote(member), value);
    else for (const owner of value) add(`the owner ${quote(isJsonObject(owner) ? owner.name : owner)}`, owner);
  }
  return parts;
}
