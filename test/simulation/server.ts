import { TreeringError } from '../../src/errors.js';
import { noteSignerOf } from '../../src/log/keys/private-keys.js';
import { signerIn } from '../../src/log/keys/wrapped-keys.js';
import { MemoryStorage } from '../../src/log/lookup/storage.js';
import { startLog } from '../../src/log/open/start.js';
import { SILENT } from '../../src/logger.js';
import { SimulatedRuns } from './runs.js';
import { Process } from './scheduler.js';
import { SimulatedStore } from './store.js';

/** A machine that runs the real `Log`, and starts it again when it has ended. */
export class Server {
  log;
  process;
  /** Why the last start failed. It is undefined while a start is under way. */
  refusal;
  clockError = 0;
  /** Whether the server has ever started with its clock far ahead, which it then has no way to know. */
  startedAhead = false;
  /** These two outlive a restart, as files would. */
  indexStorage = new MemoryStorage();
  leafIndex = { storage: new SimulatedRuns(), sizes: { tableLeaves: 4 } };
  #world;

  /** `address()` gives the server's database. A server without a folder is read-only. */
  constructor(world, name, address, folder?, slot?) {
    this.#world = world;
    Object.assign(this, { name, address, folder, slot });
    this.restart(0);
  }

  restart(delayMs) {
    this.process?.kill();
    [this.log, this.refusal, this.process] = [undefined, undefined, new Process(this.#world.scheduler)];
    this.process.clockError = this.clockError;
    this.process.after(delayMs, () => this.#start(this.process));
  }

  setClockError(ms) {
    this.clockError = ms;
    this.process.clockError = ms;
  }

  /** Adds an entry. Gives the receipt, or the error, or undefined if no answer comes. */
  async append(entry) {
    const answer = await this.#request((log) => log.append(entry));
    if (answer?.proof) this.#world.observer.seeReceipt(entry, answer, this.name);
    this.#world.note(`${this.name}: ${entry} ${answer?.proof?.leafIndex ?? answer?.code}`);
    return answer;
  }

  /** Reads the head, as the HTTP API would. */
  async head() {
    const head = await this.#request(async (log) =>
      log.isShared && (await log.refresh()) === 'silent' ? undefined : log.head(),
    );
    if (head?.rootHash) this.#world.observer.seeHead(head, this.name);
    this.#world.note(`${this.name}: head ${head?.treeSize}`);
    return head;
  }

  async setRules(rules) {
    const outcome = await this.#request((log) => log.setRules(rules));
    this.#world.note(`${this.name}: rules ${JSON.stringify(rules)} ${outcome?.code ?? outcome}`);
  }

  async lookup(where) {
    const answer = await this.#request((log) => log.lookup(where));
    this.#world.note(`${this.name}: lookup ${answer?.notice?.leafIndex ?? answer?.message}`);
    return answer;
  }

  #request(work) {
    const { log, process, refusal } = this;
    if (!log) return refusal;
    return new Promise((resolve) => {
      this.#world.scheduler.after(30_000, resolve);
      process.after(1, () => work(log).then(resolve, (error) => resolve(this.#expected(error))));
    });
  }

  #expected(error) {
    if (!(error instanceof TreeringError)) this.#world.observer.violations.push(`${this.name} threw ${error.stack}`);
    return error;
  }

  async #start(process) {
    const { folder, slot, indexStorage, leafIndex } = this;
    const links = this.#world.witnesses.map((witness) => witness.linkFor(process));
    const writer = folder && {
      findSigner: (kid, records) => signerIn(folder, kid, records),
      noteSigner: async () => noteSignerOf(folder.noteKey()),
      guards: folder.guardsOf(slot, process),
      witnesses: links.length > 0 ? { links, hasQuorum: (cosigners) => cosigners.size > 0 } : undefined,
    };
    const store = new SimulatedStore(this.#world, process, this.address, folder !== undefined);
    this.startedAhead ||= process.clockError > 120_000;
    try {
      this.log = await startLog({
        store,
        writer,
        indexStorage,
        leafIndex,
        clock: process.clock,
        logger: SILENT,
        release() {},
      });
      this.refusal = undefined;
    } catch (error) {
      this.refusal = this.#expected(error);
      this.#world.note(`${this.name}: refuses to start, ${error.code}`);
      process.after(2000, () => this.#start(process));
    }
  }
}
