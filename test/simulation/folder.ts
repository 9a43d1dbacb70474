import { TreeringError } from '../../src/errors.js';
import { decodeHead } from '../../src/formats/hcs27/head.js';
import { signerOf } from '../../src/log/keys/signer.js';
import { KEYS, NOTE_KEY } from './keys.js';

/** A keys folder in memory, with the methods of `KeyFolder` that a running log uses. */
export class SimulatedFolder {
  /** By slot: the head that the guard holds, and the one that a power cut would leave. */
  guards = new Map();
  databaseRecord;
  keys = new Map([[KEYS[0].kid, KEYS[0].secret]]);

  constructor(firstHead) {
    const head = firstHead && decodeHead(firstHead.signature);
    if (head) this.guards.set(0, { head, synced: head });
  }

  copy() {
    return Object.assign(new SimulatedFolder(undefined), {
      ...this,
      guards: new Map(this.guards),
      keys: new Map(this.keys),
    });
  }

  cutPower() {
    for (const [slot, { synced }] of this.guards) this.guards.set(slot, { head: synced, synced });
  }

  expectOwner() {}

  signerUri() {}

  noteKey() {
    return NOTE_KEY;
  }

  hasKey(kid) {
    return this.keys.has(kid);
  }

  saveKey(kid, key) {
    this.keys.set(kid, key);
  }

  signer(kid) {
    if (!this.keys.has(kid)) throw new TreeringError('cannot_open', 'the key is missing');
    return signerOf(this.keys.get(kid));
  }

  /** The `Guards` of the server that has this slot. */
  guardsOf(slot, process) {
    const write = (changes) => process.isAlive && this.guards.set(slot, { ...this.guards.get(slot), ...changes });
    return {
      read: () => new Map([...this.guards].map(([number, { head }]) => [`guard-${number}`, head])),
      missing: () => undefined,
      open: (jws) => this.guards.has(slot) || write({ head: decodeHead(jws), synced: decodeHead(jws) }),
      keep: (treeSize, jws) => treeSize < this.guards.get(slot).head.treeSize || write({ head: decodeHead(jws) }),
      sync: async () => void write({ synced: this.guards.get(slot).head }),
      close() {},
      readDatabaseRecord: () => this.databaseRecord,
      writeDatabaseRecord: (text) => {
        if (process.isAlive) this.databaseRecord = text;
      },
    };
  }
}
