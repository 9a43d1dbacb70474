import { z } from 'zod';
import { Transport } from '../client/transport.js';
import { isTransient, naming, TreeringError } from '../errors.js';
import type { StateFolder } from '../io/state-folder.js';

const FILE = 'webhook.json';
const MAX_WAITING = 1000;

const Message = z.looseObject({ event: z.string() });
type Message = z.infer<typeof Message>;
const Outbox = z.object({ version: z.literal(1), waiting: z.array(Message) });

/** Posts each message at least once. What the receiver has not taken waits in the state folder, also for a later run. */
export class Webhook {
  readonly #folder: StateFolder;
  readonly #transport: Transport;
  readonly #onFailure: (reason: string) => void;
  #waiting: Message[];
  /** After a failure, new messages only queue up until the next `flush`, so that the monitor does not wait on each. */
  #isDown = false;

  constructor(
    folder: StateFolder,
    url: string,
    options: { retries?: number; signal?: AbortSignal },
    onFailure: (reason: string) => void,
  ) {
    this.#folder = folder;
    const { retries = 3, signal } = options;
    const settings = { url, isEndpoint: true, timeoutMs: 10_000, retries: Math.min(retries, 3), signal };
    this.#transport = naming('--webhook', () => new Transport(settings));
    this.#onFailure = onFailure;
    this.#waiting = folder.read(FILE, Outbox)?.waiting ?? [];
  }

  get isEmpty(): boolean {
    return this.#waiting.length === 0;
  }

  get isFull(): boolean {
    return this.#waiting.length >= MAX_WAITING;
  }

  /** Queues an alarm for the next `flush`, ahead of any matches and in place of an older one of its kind. */
  addAlarm(message: Message): void {
    this.#keep([message, ...this.#waiting.filter(({ event }) => event !== message.event)]);
  }

  /** Resolves once a match, or a change of rules, is delivered or queued. */
  async send(message: Message): Promise<void> {
    if (this.#isDown || !this.isEmpty || (await this.#post(message)) !== 'taken')
      this.#keep([...this.#waiting, message]);
  }

  /** Sends what is waiting, up to the first failure. */
  async flush(): Promise<void> {
    this.#isDown = false;
    const waiting = [...this.#waiting];
    try {
      while (waiting.length > 0 && !this.#isDown) {
        const outcome = await this.#post(waiting[0]);
        // A message that the receiver refuses goes to the back, so that it cannot hold up the others for ever.
        if (outcome === 'refused') waiting.push(waiting[0]);
        if (outcome !== 'down') waiting.shift();
      }
    } finally {
      if (!this.isEmpty) this.#keep(waiting);
    }
  }

  async #post(message: Message): Promise<'taken' | 'refused' | 'down'> {
    try {
      await this.#transport.request('', { body: JSON.stringify(message) });
      return 'taken';
    } catch (error) {
      if (!(error instanceof TreeringError)) throw error;
      this.#isDown = true;
      this.#onFailure(error.message);
      return isTransient(error) ? 'down' : 'refused';
    }
  }

  #keep(waiting: Message[]): void {
    this.#waiting = waiting;
    this.#folder.write(FILE, { version: 1, waiting });
  }
}
