import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { SYSTEM_CLOCK } from '../../src/io/clock.js';
import { LeafIndex } from '../../src/log/leaf-index/leaf-index.js';
import { RunFolder } from '../../src/log/leaf-index/run-folder.js';
import { Tree, tileSourceOf } from '../../src/log/tree/tree.js';
import { recordingLogger } from './logs.js';
import { leaf } from './reference.js';

/** A log's tree and store in memory, beside a plain Map from each entry to its first index. */
export class PlainLeaves {
  entries = [];
  firsts = new Map();
  tiles = new Map();
  /** How many leaf hashes have been read in bulk, as a build does. */
  leavesRead = 0;
  tree;
  store = {
    tiles: async (tier, index, count) => {
      if (tier === 0 && count > 1) this.leavesRead += 16 * count;
      return Buffer.concat(
        Array.from({ length: count }, (_, i) => this.tiles.get(`${tier}/${index + i}`) ?? Buffer.of()),
      );
    },
    entries: async (start, count) => this.entries.slice(start, start + count).map((entry) => Buffer.from(entry)),
  };

  static async of(entries) {
    const leaves = new PlainLeaves();
    leaves.tree = await Tree.load(tileSourceOf(leaves.store), 0);
    leaves.append(entries);
    return leaves;
  }

  /** Returns the new leaf hashes. */
  append(entries) {
    for (const entry of entries) {
      if (!this.firsts.has(entry)) this.firsts.set(entry, this.entries.length);
      this.entries.push(entry);
    }
    const hashes = entries.map((entry) => leaf(entry));
    const { tree, tiles } = this.tree.extend(hashes);
    for (const { tier, index, hashes } of tiles) this.tiles.set(`${tier}/${index}`, hashes.slice());
    this.tree = tree;
    return hashes;
  }

  /** Opens an index with a table of 16 leaves. It is a read-only server's if `slot` is null. */
  async open(folder, { slot = 0, sizes = {}, ...parts } = {}) {
    const logger = recordingLogger();
    const index = await LeafIndex.open(this.tree, {
      store: this.store,
      storage: new RunFolder(folder, slot ?? undefined),
      sizes: { tableLeaves: 16, ...sizes },
      clock: SYSTEM_CLOCK,
      logger,
      ...parts,
    });
    onTestFinished(() => index.close());
    return Object.assign(index, { lines: logger.lines });
  }

  /** Leaves a whole, merged index in the folder. */
  async build(folder, options = {}) {
    const index = await this.open(folder, options);
    await index.idle();
    await index.close();
    this.leavesRead = 0;
    return folder;
  }

  /** Asks as the sequencer does, by default about every entry and some absent ones. */
  async expectExact(index, entries = [...this.firsts.keys(), ...named('absent', 50)]) {
    const wrong = [];
    for (const entry of entries) {
      const hash = leaf(entry);
      const found = index.mayHold(hash) ? await index.find(hash, this.tree) : undefined;
      if (found !== this.firsts.get(entry)) wrong.push({ entry, found, first: this.firsts.get(entry) });
    }
    expect(wrong).toEqual([]);
  }
}

export const named = (name, count, from = 0) => Array.from({ length: count }, (_, i) => `${name} ${from + i}`);

/** The runs in one server's folder, in the order of their leaves. */
export const runsIn = (folder, own = 'hashes') =>
  readdirSync(join(folder, own)).sort((a, b) => Number.parseInt(a, 10) - Number.parseInt(b, 10));

/** Changes a file in place, so that a server that has it open sees the change. */
export function changeFile(path, change) {
  const bytes = readFileSync(path);
  writeFileSync(path, change(bytes) ?? bytes);
}

export function flipBit(path, at, bit = 0) {
  changeFile(path, (bytes) => {
    bytes[at < 0 ? bytes.length + at : at] ^= 1 << bit;
  });
}
