import { base64, leaf, referenceTree } from '../support/reference.js';

const payloadOf = (jws) => JSON.parse(Buffer.from(jws.split('.')[1], 'base64url').toString());

/** Stands outside the log, keeps every answer, and notes each broken promise. It shares no code with the product. */
export class Observer {
  /** The entries under the largest head that anybody was shown. */
  history = [];
  latestTimestamp = 0;
  violations = [];
  /** The entries behind each root that was ever sent to a database. This is only used to open the heads that are shown. */
  #trees = new Map([[base64(referenceTree(() => {}).root(0)), []]]);
  #rootHash;

  learnOf({ latest, entries }) {
    this.#trees.set(
      payloadOf(latest.signature).rootHash,
      entries.map((entry) => Buffer.from(entry).toString()),
    );
  }

  seeRoot(rootHash, by) {
    const entries = this.#trees.get(rootHash);
    const differs = entries.findIndex((entry, i) => i < this.history.length && entry !== this.history[i]);
    if (differs >= 0)
      this.violations.push(
        `fork: ${by} shows ${entries[differs]} as entry ${differs}, which was ${this.history[differs]}`,
      );
    else if (entries.length > this.history.length) [this.history, this.#rootHash] = [entries, rootHash];
    return entries;
  }

  seeHead({ rootHash, rootSignature }, by) {
    this.latestTimestamp = Math.max(this.latestTimestamp, payloadOf(rootSignature).timestamp);
    return this.seeRoot(rootHash, by);
  }

  seeReceipt(entry, { proof }, by) {
    const entries = this.seeHead(proof, by);
    const [first, last] = [entries.indexOf(entry), entries.lastIndexOf(entry)];
    if (first !== Number(proof.leafIndex) || last !== first)
      this.violations.push(
        `misplaced: ${by} gave ${entry} the index ${proof.leafIndex}, and has it at ${first} and ${last}`,
      );
  }

  /** Whether a database holds every entry that was shown, each in its place. */
  isHeldBy({ state }) {
    return this.history.every((entry, i) => state.entries[i] && Buffer.from(state.entries[i]).toString() === entry);
  }

  checkRoot() {
    const root = base64(referenceTree((index) => leaf(this.history[Number(index)])).root(this.history.length));
    if (this.#rootHash && root !== this.#rootHash)
      this.violations.push('the entries do not give the root that was signed');
  }
}
