import { sha256 } from '../support/reference.js';

/** A witness that cosigns whatever extends the last checkpoint. The observer sees each checkpoint that reaches it. */
export class SimulatedWitness {
  isUp = true;
  size = 0;
  #entries = [];
  #note;
  #world;
  #key;

  constructor(world, name, delayMs) {
    this.#world = world;
    this.delayMs = delayMs;
    // Checking real cosignatures would take most of a run's time, and tests of the witness do that already.
    this.#key = { name, id: sha256(Buffer.from(name)).subarray(0, 4).toString('hex'), type: 4, verifies: () => true };
  }

  /** The `WitnessLink` of one process. */
  linkFor(process) {
    const request = (_path, body) =>
      new Promise((resolve, reject) => {
        if (!process.isAlive) return;
        this.#world.scheduler.after(this.delayMs / 2, () => {
          const answer = this.isUp ? this.#answer(body) : undefined;
          process.after(this.delayMs / 2, () =>
            answer ? resolve({ type: 'text/plain', ...answer }) : reject(new Error('no answer')),
          );
        });
      });
    return { key: this.#key, request };
  }

  #answer(body) {
    if (body === undefined) return this.#note && { status: 200, text: this.#note };
    const note = body.slice(body.indexOf('\n\n') + 2);
    const entries = this.#world.observer.seeRoot(note.split('\n')[2], `a checkpoint for ${this.#key.name}`);
    if (Number(/^old (\d+)/.exec(body)[1]) !== this.size)
      return { status: 409, type: 'text/x.tlog.size', text: `${this.size}\n` };
    if (this.#entries.some((entry, i) => entry !== entries[i])) return { status: 422, text: '' };
    [this.size, this.#entries, this.#note] = [entries.length, entries, note];
    const signature = Buffer.concat([Buffer.from(this.#key.id, 'hex'), Buffer.alloc(72)]).toString('base64');
    return { status: 200, text: `— ${this.#key.name} ${signature}\n` };
  }
}
