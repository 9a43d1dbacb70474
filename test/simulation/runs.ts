import { memoryFile } from '../../src/log/leaf-index/run-file.js';

/** A folder of the index of leaf hashes, in memory. Its runs outlast restarts, and so meet restored databases. */
export class SimulatedRuns {
  #published = new Map();

  async openAll() {
    return [...this.#published].map(([name, content]) => this.#fileOf(name, content));
  }

  async create(start, end, words) {
    const [name, content] = [`${start}-${end}`, new Int32Array(words)];
    return {
      ...this.#fileOf(name, content),
      write: async (source, position) => content.set(source, position),
      async sync() {},
      publish: async () => void this.#published.set(name, content),
    };
  }

  release() {}

  #fileOf(name, content) {
    const discard = async () => void (this.#published.get(name) === content && this.#published.delete(name));
    return { ...memoryFile(content), discard };
  }
}
