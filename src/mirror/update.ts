// Decides whether a log's checkpoint may replace the copy's, and then has its tiles copied.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { Delays } from '../audit/delays.js';
import { errorOf, type Finding } from '../audit/finding.js';
import { StateFile } from '../audit/state-file.js';
import { ForkError, type SizedRoot, signedTree } from '../client/compare.js';
import { readableSize } from '../client/pages.js';
import { isFalse, notYet } from '../client/refusal.js';
import type { ReadFile } from '../client/tile-files.js';
import {
  fetchCheckpoint,
  missingQuorum,
  type TiledLog,
  type TreeOpener,
  tileProver,
  treeOpener,
} from '../client/tiled-log.js';
import { type Prover, Timeline, type TimelineState } from '../client/timeline.js';
import { TreeringError, VerificationError } from '../errors.js';
import type { Policy, TrustedCheckpoint } from '../formats/c2sp/policy.js';
import { sameHash } from '../formats/merkle/hash.js';
import { writeDurably } from '../io/files.js';
import type { StateFolder } from '../io/state-folder.js';
import { type CopyOptions, copyTiles, damagedCopy, openCopy } from './copy.js';

/** The checkpoint that did not fit the copy. The alarm stands for as long as this file or the evidence is there. */
const CONFLICT_FILE = 'conflicting-checkpoint';

export interface UpdateOptions extends CopyOptions {
  read: ReadFile;
  policy: Policy;
  /** Seconds for which the log may owe a proof, a tile or its quorum before that is an alarm. */
  grace: number;
}

export interface UpdateResult {
  /** The copy's checkpoint now */
  checkpoint: TrustedCheckpoint;
  /** The copy's size before */
  from: number;
  /** The size that the source showed, if it is behind the copy, as a cache may be. */
  sourceSize?: bigint;
}

/** Brings a static copy of a tiled log up to date. */
export async function updateMirror(folder: StateFolder, options: UpdateOptions): Promise<UpdateResult> {
  const file = new StateFile(folder, 'mirror.json', z.object({}));
  const conflictFile = join(folder.path, CONFLICT_FILE);
  const delays = new Delays(options.grace, file.known.delays);
  try {
    if (file.known.fork) throw new ForkError(file.known.fork);
    if (existsSync(conflictFile))
      throw new VerificationError('consistency', `the log has forked, as ${conflictFile} shows`);
    return await new Update(folder.path, options, file, delays, await openCopy(folder.path)).run();
  } catch (error) {
    if (!(error instanceof ForkError)) throw error;
    const detail = `see ${conflictFile}: ${error.message}`;
    throw errorOf(file.withEvidenceFile({ event: 'fork', detail, evidence: error.evidence }));
  } finally {
    file.save({ delays: delays.state });
  }
}

class Update {
  readonly #folder: string;
  readonly #options: UpdateOptions;
  readonly #delays: Delays;
  readonly #copy: TiledLog | undefined;
  readonly #open: TreeOpener;
  readonly #timeline: Timeline;
  #unproven: TimelineState['unproven'];

  constructor(
    folder: string,
    options: UpdateOptions,
    file: StateFile<object>,
    delays: Delays,
    copy: TiledLog | undefined,
  ) {
    this.#folder = folder;
    this.#options = options;
    this.#delays = delays;
    this.#copy = copy;
    this.#open = treeOpener(options.read);
    const isCopy = ({ treeSize, root }: SizedRoot): boolean =>
      copy?.checkpoint.treeSize === treeSize && sameHash(copy.checkpoint.root, root);
    // A source that is behind the copy may lack the tiles of the copy's tree, so those are read from the folder.
    const prove: Prover = (smaller, larger) =>
      copy && isCopy(larger)
        ? copy.tree.prefix(Number(smaller.treeSize)).catch((error) => Promise.reject(damagedCopy(folder, error)))
        : tileProver(this.#open)(smaller, larger);
    this.#unproven = file.known.unproven ?? [];
    this.#timeline = new Timeline(prove, file.known, (state) => {
      this.#unproven = state.unproven;
      file.save(state);
      const sides = state.fork ? [state.fork.smaller, state.fork.larger] : [];
      const conflicting = sides.find((note) => !state.checkpoints.includes(note as string));
      if (conflicting) writeDurably(join(folder, CONFLICT_FILE), conflicting as string, 0o644);
    });
  }

  async run(): Promise<UpdateResult> {
    const copy = this.#copy;
    const from = copy?.tree.size ?? 0;
    const checkpoint = await this.#provedCheckpoint();
    const missing = missingQuorum(checkpoint.note, this.#options.policy);
    if (missing) throw errorOf({ ...this.#delays.finding(this.#delays.since('quorum'), missing), step: 'quorum' });
    this.#delays.end('quorum');
    if (copy && checkpoint.treeSize < from)
      return { checkpoint: copy.checkpoint, from, sourceSize: checkpoint.treeSize };

    let copied = from;
    const progress = (done: number, total: number): void => {
      copied = Math.max(copied, done);
      this.#options.progress?.(done, total);
    };
    try {
      readableSize(checkpoint);
      await copyTiles({ checkpoint, tree: await this.#open(checkpoint) }, from, this.#folder, {
        ...this.#options,
        progress,
      });
    } catch (error) {
      if (!(error instanceof TreeringError) || isFalse(error)) throw error;
      const since = this.#delays.since('entries', BigInt(copied));
      throw errorOf(this.#delays.finding(since, `the log cannot be copied: ${error.message}`));
    }
    this.#delays.end('entries');
    return { checkpoint, from };
  }

  /** Fetches the log's checkpoint, and resolves once it, the copy's and all that were seen before are of one history. */
  async #provedCheckpoint(): Promise<TrustedCheckpoint> {
    const { read, policy } = this.#options;
    try {
      // The copy's checkpoint comes first in a new timeline, and is added in any case, since Treering 0.1.0 may have
      // updated the copy without the state file.
      if (this.#copy && !this.#timeline.largest) await this.#timeline.add(signedTree(this.#copy.checkpoint.note));
      const checkpoint = await fetchCheckpoint(read, policy, this.#timeline.origin);
      await this.#timeline.add(signedTree(checkpoint.note));
      if (this.#copy) await this.#timeline.add(signedTree(this.#copy.checkpoint.note));
      return checkpoint;
    } catch (error) {
      if (!(error instanceof TreeringError) || isFalse(error)) throw error;
      // The timeline reports every failure of its prover as a proof that the log owes.
      if (error.cause instanceof TreeringError && error.cause.code === 'damaged') throw error.cause;
      if (this.#unproven.length > 0) throw errorOf(this.#owed(error.message));
      throw error instanceof VerificationError ? notYet('the log gives no valid checkpoint', error) : error;
    }
  }

  #owed(reason: string): Finding {
    return this.#delays.finding(Math.min(...this.#unproven.map(({ since }) => since)), reason);
  }
}
