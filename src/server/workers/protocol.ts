// What the main process and a worker ask of each other. A log is known by its prefix, which is empty for the default log.
import type { ErrorCode } from '../../errors.js';
import type { HTTP_LIMITS } from '../../http/limits.js';
import type { HashedEntries, SnapshotUpdate } from '../../log/remote/log-link.js';
import type { AppOptions } from '../base-service.js';

/** A worker gets these as JSON, in its one argument. Anyone on the machine can read that, so it holds no secret. */
export interface WorkerSettings {
  relayAddress: string;
  limits: typeof HTTP_LIMITS;
  /** The memory that the requests which this worker answers by itself may take. */
  memoryBytes: number;
}

export interface Usage {
  connections: number;
  /** The share of its recent time in which the process has worked. */
  busy: number;
  residentBytes: number;
}

export type MainFunctions = {
  /** Asks for the listening socket, which comes in a message of its own. */
  sendSocket(): void;
  submit(prefix: string, token: string, entries: HashedEntries): Promise<number[]>;
  locate(prefix: string, leaf: string): Promise<[index: number, tile: Uint8Array]>;
  tiles(prefix: string, tier: number, index: number, count: number): Promise<Uint8Array>;
  records(prefix: string): Promise<Map<string, string>>;
  countRefusal(prefix: string, code: ErrorCode): void;
  log(prefix: string, level: 'info' | 'warn' | 'error', fields: object, message: string): void;
};

export type WorkerFunctions = {
  whenListening(): Promise<void>;
  addLog(prefix: string, options: AppOptions): void;
  update(prefix: string, update: SnapshotUpdate): void;
  /** Tells the worker how many connections the others have and how many it should give up, and returns its usage. */
  exchangeUsage(otherConnections: number, toMove: number): Promise<Usage>;
  /** Makes the worker accept no more connections, and end once it has sent its last answers. */
  stop(): void;
};
