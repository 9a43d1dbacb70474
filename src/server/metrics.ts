import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from 'prom-client';
import type { Log } from '../log/log.js';
import type { IndexStatus } from '../log/lookup/indexer.js';

const WITNESS_GAUGES = [
  ['treering_witnessed_tree_size', 'Size of the last checkpoint to get its quorum.', 'cosignedSize'],
  ['treering_witnesses_failing', 'Witnesses whose last request failed.', 'failing'],
  ['treering_witness_alarms', 'Witnesses that claim to have seen another or a larger tree.', 'alarmed'],
] as const;

/** The Prometheus metrics of one log. */
export class Metrics {
  readonly registry = new Registry();
  /** Gives the resident bytes of each worker beside this process. */
  memoryOfWorkers = (): number[] => [];
  readonly #refusals: Counter;

  constructor(log: Log) {
    const registers = [this.registry];
    this.#gauge('treering_tree_size', 'Entries in the log.', () => log.size);
    this.#gauge('treering_head_age_seconds', 'Age of the latest head; below 0 if the clock has gone back.', () =>
      Math.floor(Date.now() / 1000 - log.status.signedAt),
    );
    this.#gauge('treering_queue_entries', 'Entries waiting for the next commit.', () => log.status.queuedEntries);
    this.#gauge('treering_ready', '1 when /readyz answers 200, else 0.', () =>
      log.status.problem === undefined ? 1 : 0,
    );
    this.#gauge('treering_workers', 'Processes that answer requests.', () => 1 + this.memoryOfWorkers().length);
    this.#gauge('process_resident_memory_bytes', 'Resident memory of all those processes.', () =>
      this.memoryOfWorkers().reduce((sum, bytes) => sum + bytes, process.memoryUsage.rss()),
    );
    for (const [name, help, field] of log.status.witnesses ? WITNESS_GAUGES : [])
      this.#gauge(name, help, () => log.status.witnesses?.[field] ?? 0);
    const index = (): IndexStatus => log.status.index;
    this.#gauge(
      'treering_index_size',
      'Entries that lookups cover; 0 while none can be answered.',
      () => index().covers ?? 0,
    );
    this.#gauge(
      'treering_index_build_ratio',
      'The share of a build of the index that is done; 1 if none is running.',
      () => index().built ?? 1,
    );
    this.#gauge('treering_index_failing', '1 while an error keeps the index from advancing, else 0.', () =>
      index().problem === undefined ? 0 : 1,
    );
    this.#gauge(
      'treering_index_rebuilds',
      'Damaged indexes that were discarded since the start.',
      () => index().rebuilds,
    );

    const size = new Histogram({
      name: 'treering_commit_entries',
      help: 'New entries in a commit.',
      buckets: exponentialBuckets(1, 4, 9),
      registers,
    });
    const time = new Histogram({
      name: 'treering_commit_duration_seconds',
      help: 'Time to sequence, sign and store a commit.',
      buckets: exponentialBuckets(0.0005, 2, 14),
      registers,
    });
    const duplicates = new Counter({
      name: 'treering_duplicates_total',
      help: 'Entries that the log already held.',
      registers,
    });
    log.onCommit((commit) => {
      duplicates.inc(commit.duplicates);
      if (commit.entries === 0) return;
      size.observe(commit.entries);
      time.observe(commit.seconds);
    });
    this.#refusals = new Counter({
      name: 'treering_refusals_total',
      help: 'Requests answered with an error, by its code.',
      labelNames: ['code'],
      registers,
    });
  }

  countRefusal(code: string): void {
    this.#refusals.inc({ code });
  }

  #gauge(name: string, help: string, read: () => number): void {
    new Gauge({
      name,
      help,
      registers: [this.registry],
      collect(): void {
        this.set(read());
      },
    });
  }
}
