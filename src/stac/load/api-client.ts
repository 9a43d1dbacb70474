// The requests that loading makes of a STAC API.
import { TooLargeError } from '../../client/refusal.js';
import type { Call, Transport } from '../../client/transport.js';
import { TreeringError } from '../../errors.js';
import { isJsonObject, type JsonObject } from '../../formats/json/parse.js';
import { decodeUtf8 } from '../../formats/json/text.js';
import { API_LIMITS } from '../api/input.js';
import { linksOf } from '../document.js';

/** This many of the longest ids fit in the body of a search. */
export const IDS_AT_ONCE = 300;

export class ApiClient {
  readonly #transport: Transport;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** The URL that the API writes into its links, which may not be the one at which it is reached. */
  async publicUrl(): Promise<string> {
    const landing = await this.#read('');
    if (!Array.isArray(landing?.conformsTo)) throw this.#notAnApi();
    return linksOf(landing, 'self')[0]?.href || this.#transport.base.href;
  }

  collection(id: string): Promise<JsonObject | undefined> {
    return this.#read(pathOf(id));
  }

  /** Yields those of the items that the collection has. */
  async *items(collection: string, ids: string[]): AsyncGenerator<JsonObject> {
    const missing = new Set(ids);
    // A page may be cut short. Asking again for the rest needs no link, and so cannot go round in a circle.
    for (let isCutShort = true; isCutShort && missing.size > 0; ) {
      const body = JSON.stringify({ collections: [collection], ids: [...missing], limit: missing.size });
      const page = await this.#read('search', { body });
      if (!Array.isArray(page?.features)) throw this.#notAnApi();
      const found = page.features.filter((item) => isJsonObject(item) && missing.delete(item.id as string));
      yield* found;
      isCutShort = found.length > 0 && linksOf(page, 'next').length > 0;
    }
  }

  async addCollection(json: string): Promise<void> {
    await this.#transport.request('collections', { body: json });
  }

  async replaceCollection(id: string, json: string): Promise<void> {
    await this.#transport.request(pathOf(id), { method: 'PUT', body: json });
  }

  /** Adds items, in smaller requests if a proxy refuses a large one. */
  async addItems(collection: string, jsons: string[]): Promise<void> {
    try {
      const body = `{"type":"FeatureCollection","features":[${jsons}]}`;
      await this.#transport.request(`${pathOf(collection)}/items`, { body });
    } catch (error) {
      if (!(error instanceof TooLargeError) || jsons.length === 1) throw error;
      await this.addItems(collection, jsons.slice(0, jsons.length >> 1));
      await this.addItems(collection, jsons.slice(jsons.length >> 1));
    }
  }

  async replaceItem(collection: string, id: string, json: string): Promise<void> {
    const path = `${pathOf(collection)}/items/${encodeURIComponent(id)}`;
    await this.#transport.request(path, { method: 'PUT', body: json });
  }

  /** Returns undefined for a 404. */
  async #read(path: string, call?: Call): Promise<JsonObject | undefined> {
    // The API counts a page's size in characters, and one may take three bytes.
    const maxBytes = 4 * API_LIMITS.pageBytes;
    const { status, body } = await this.#transport.request(path, { ...call, accept: [404], maxBytes });
    if (status === 404) return;
    try {
      const answer: unknown = JSON.parse(decodeUtf8(body));
      if (isJsonObject(answer)) return answer;
    } catch {
      // Text that is not JSON is refused like any other answer that is not an object.
    }
    throw this.#notAnApi();
  }

  #notAnApi(): TreeringError {
    return new TreeringError('invalid_argument', `${this.#transport.base} does not answer as a STAC API; check --url`);
  }
}

function pathOf(collection: string): string {
  return `collections/${encodeURIComponent(collection)}`;
}
