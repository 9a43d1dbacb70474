// Stores collections, their items and their trees. Every complete node is stored, so a proof at any size takes O(log n)
// reads.
import { quote, TreeringError } from '../../errors.js';
import type { JsonObject } from '../../formats/json/parse.js';
import type { NodeReader } from '../../formats/merkle/prove.js';
import {
  type ApiProof,
  apiParent,
  apiRoot,
  apiSiblings,
  EMPTY_API_ROOT,
  foldSiblings,
  hashApiItem,
} from '../../formats/stac/api-tree.js';
import type { StacDatabase } from './database.js';
import { canonicalContent, readCollection, readItem, servedItem, type ValidItem } from './documents.js';
import { boxOf } from './geometry.js';
import type { Links } from './links.js';

export interface CollectionRow {
  key: number;
  id: string;
  json: string;
  size: number;
  root: string;
}

export interface ItemRow {
  key: number;
  leaf_index: number;
  json: string;
}

export class Collections {
  readonly #database: StacDatabase;
  readonly #links: Links;

  constructor(database: StacDatabase, links: Links) {
    this.#database = database;
    this.#links = links;
  }

  page(after: number, limit: number): CollectionRow[] {
    return this.#database
      .sql<CollectionRow>('SELECT * FROM collections WHERE key > ? ORDER BY key LIMIT ?')
      .all(after, limit);
  }

  get(id: string): CollectionRow {
    const row = this.#find(id);
    if (row) return row;
    throw new TreeringError('not_found', `there is no collection ${quote(id)}`);
  }

  /** Adds a collection, or replaces the description of the one with the id `replacing`. Returns whether it is new. */
  put(given: unknown, replacing?: string): { row: CollectionRow; isNew: boolean } {
    const { id, json } = readCollection(given);
    if ((replacing ?? id) !== id)
      throw new TreeringError('invalid_argument', "the collection's id must be that in the URL");
    return this.#database.atomically(() => {
      const existing = replacing === undefined ? this.#find(id) : this.get(id);
      if (existing && existing.json !== json && !replacing)
        throw new TreeringError('conflict', `there is another collection ${quote(id)}; PUT replaces it`);
      this.#database
        .sql('INSERT INTO collections VALUES (NULL, ?, ?, 0, ?) ON CONFLICT DO UPDATE SET json = excluded.json')
        .run(id, json, EMPTY_API_ROOT);
      return { row: this.get(id), isNew: !existing };
    });
  }

  item(collection: CollectionRow, id: string): ItemRow {
    const row = this.#findItem(collection, id);
    if (row) return row;
    throw new TreeringError('not_found', `the collection has no item ${quote(id)}`);
  }

  /**
   * Adds all the items or none. An item that is already stored unchanged is skipped. Returns them as they are served.
   */
  add(collectionId: string, items: unknown[]): { stored: string[]; added: number } {
    return this.#database.atomically(() => {
      const collection = this.get(collectionId);
      let { size } = collection;
      const stored = items.map((given, i) => {
        const parsed = readItem(given, items.length > 1 ? `item ${i + 1} of the request` : 'the item');
        const existing = this.#findItem(collection, parsed.id);
        if (!existing) return this.#store(collection, given as JsonObject, parsed, size++, size);
        const content = canonicalContent({ ...(given as JsonObject), collection: collection.id });
        if (canonicalContent(JSON.parse(existing.json)) === content) return existing.json;
        throw new TreeringError('conflict', `the collection has another item ${quote(parsed.id)}; PUT corrects it`);
      });
      if (size > collection.size) this.#setRoot(collection, size);
      return { stored, added: size - collection.size };
    });
  }

  /** Replaces an item. It keeps its leaf index, and the collection gets a new root. */
  correct(collectionId: string, id: string, given: unknown): string {
    const parsed = readItem(given);
    if (parsed.id !== id) throw new TreeringError('invalid_argument', "the item's id must be that in the URL");
    return this.#database.atomically(() => {
      const collection = this.get(collectionId);
      const json = this.#store(
        collection,
        given as JsonObject,
        parsed,
        this.item(collection, id).leaf_index,
        collection.size,
      );
      this.#setRoot(collection, collection.size);
      return json;
    });
  }

  /** An item's proof against the collection's current root, or against an earlier one. */
  proof(collection: CollectionRow, id: string, root = collection.root): ApiProof {
    const { leaf_index: index } = this.item(collection, id);
    const size = this.#database
      .sql<{ size: number }>('SELECT size FROM roots WHERE collection = ? AND root = ?')
      .get(collection.key, root)?.size;
    if (size === undefined || index >= size)
      throw new TreeringError('not_found', `the collection has had no root ${quote(root)} with this item`);
    const [leaf_hash, siblings] = [
      this.#nodes(collection)(0, index),
      apiSiblings(index, size, this.#nodes(collection)),
    ];
    if (foldSiblings(leaf_hash, siblings) === root)
      return { type: 'MerkleProof', version: '1.0.0', leaf_hash, root_hash: root, index, total_leaves: size, siblings };
    if (root === collection.root)
      throw new TreeringError('damaged', "the stored tree does not give the collection's root");
    throw new TreeringError('conflict', 'an item has been corrected since that root, so it can no longer be proved');
  }

  /** Hashes the stored item again, and checks that its path leads from that hash to the collection's root. */
  recheck(collection: CollectionRow, id: string): { item_hash_match: boolean; root_hash_match: boolean } {
    const { json, leaf_index } = this.item(collection, id);
    const matches = { item_hash_match: false, root_hash_match: false };
    try {
      const item = JSON.parse(json);
      const hash = hashApiItem(item);
      matches.item_hash_match = hash === item.properties['merkle:object_hash'];
      matches.root_hash_match =
        foldSiblings(hash, apiSiblings(leaf_index, collection.size, this.#nodes(collection))) === collection.root;
    } catch {
      // An item or a tree that is too damaged to read counts as not matching.
    }
    return matches;
  }

  #find(id: string): CollectionRow | undefined {
    return this.#database.sql<CollectionRow>('SELECT * FROM collections WHERE id = ?').get(id);
  }

  #findItem({ key }: CollectionRow, id: string): ItemRow | undefined {
    return this.#database
      .sql<ItemRow>('SELECT key, leaf_index, json FROM items WHERE id = ? AND collection = ?')
      .get(id, key);
  }

  /** Stores an item and its leaf. */
  #store(collection: CollectionRow, given: JsonObject, parsed: ValidItem, index: number, size: number): string {
    const { id, geometry, properties: times } = parsed;
    if ((parsed.collection ?? collection.id) !== collection.id)
      throw new TreeringError('invalid_argument', `the item ${quote(id)} names another collection`);
    const { hash, json } = servedItem({ ...given, collection: collection.id }, this.#links);
    const datetime = (times.datetime ?? times.start_datetime) as number;
    const range = [times.start_datetime ?? datetime, times.end_datetime ?? datetime];
    const { key } = this.#database
      .sql(`INSERT INTO items (collection, id, leaf_index, start, end, datetime, json) VALUES (?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT DO UPDATE SET (start, end, datetime, json) = (excluded.start, excluded.end, excluded.datetime, excluded.json)
            RETURNING key`)
      .get(collection.key, id, index, Math.min(...range), Math.max(...range), datetime, json) as ItemRow;
    this.#database.sql('DELETE FROM extents WHERE key = ?').run(key);
    const box = geometry && boxOf(geometry);
    if (box)
      this.#database.sql('INSERT INTO extents (key, west, south, east, north) VALUES (?, ?, ?, ?, ?)').run(key, ...box);
    this.#setLeaf(collection, index, size, hash);
    return json;
  }

  /** Stores a leaf, and each complete node above it in the tree of `size`. */
  #setLeaf(collection: CollectionRow, index: number, size: number, leaf: string): void {
    const nodes = this.#nodes(collection);
    for (let level = 0, position = index, hash = leaf; ; level++, position = Math.floor(position / 2)) {
      this.#database.sql('INSERT OR REPLACE INTO nodes VALUES (?, ?, ?, ?)').run(collection.key, level, position, hash);
      if ((Math.floor(position / 2) + 1) * 2 ** (level + 1) > size) return;
      hash =
        position % 2 === 1 ? apiParent(nodes(level, position - 1), hash) : apiParent(hash, nodes(level, position + 1));
    }
  }

  #setRoot(collection: CollectionRow, size: number): void {
    const root = apiRoot(size, this.#nodes(collection));
    this.#database.sql('UPDATE collections SET size = ?, root = ? WHERE key = ?').run(size, root, collection.key);
    // Undoing a correction brings back an earlier root, which becomes the newest again and keeps its seal.
    this.#database
      .sql(
        'INSERT OR REPLACE INTO roots VALUES (NULL, :key, :root, :size, (SELECT seal FROM roots WHERE collection = :key AND root = :root))',
      )
      .run({ key: collection.key, root, size });
  }

  #nodes({ key }: CollectionRow): NodeReader<string> {
    const select = this.#database.sql<{ hash: string }>(
      'SELECT hash FROM nodes WHERE collection = ? AND level = ? AND position = ?',
    );
    return (level, position) => {
      const row = select.get(key, level, position);
      if (row) return row.hash;
      throw new TreeringError('damaged', "a node of the collection's tree is missing");
    };
  }
}
