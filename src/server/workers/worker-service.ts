import type { ErrorCode } from '../../errors.js';
import type { InclusionProof } from '../../formats/hcs27/proofs.js';
import type { Traffic } from '../../http/traffic.js';
import type { ProcessCalls } from '../../io/process-calls.js';
import type { StoredToken } from '../../log/records/records.js';
import { RemoteLog } from '../../log/remote/remote-log.js';
import type { Sequenced } from '../../log/sequencer.js';
import type { Logger } from '../../logger.js';
import { type AppOptions, BaseService } from '../base-service.js';
import type { MainFunctions } from './protocol.js';

/** Runs the busiest routes of one log in a worker. The main process keeps the rate limit, the metrics and the logging. */
export class WorkerService extends BaseService {
  readonly log: RemoteLog;
  readonly #prefix: string;
  readonly #main: ProcessCalls<MainFunctions>;

  constructor(main: ProcessCalls<MainFunctions>, prefix: string, options: AppOptions, traffic: Traffic) {
    const at = (level: keyof Logger) => (fields: object, message: string) =>
      main.notify('log', prefix, level, fields, message);
    super(options, traffic, { info: at('info'), warn: at('warn'), error: at('error') });
    this.#prefix = prefix;
    this.#main = main;
    this.log = new RemoteLog({
      submit: (token, entries) => main.call('submit', prefix, token, entries),
      locate: (leaf) => main.call('locate', prefix, leaf),
      tiles: (tier, index, count) => main.call('tiles', prefix, tier, index, count),
      records: () => main.call('records', prefix),
    });
  }

  /** The main process decides this when the entries reach it. */
  admitWrite(): void {}

  submit(token: string, entries: readonly Uint8Array[]): Promise<Sequenced> {
    return this.log.submit(token, entries);
  }

  inclusionProof(leaf: string): Promise<InclusionProof> {
    return this.log.inclusionProof(leaf);
  }

  countRefusal(code: ErrorCode): void {
    this.#main.notify('countRefusal', this.#prefix, code);
  }

  protected tokens(): Promise<Map<string, StoredToken>> {
    return this.log.tokens();
  }
}
