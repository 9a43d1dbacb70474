// The file in which a monitor, an audit or a mirror keeps what it knows, and the evidence files beside it.
import { existsSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { z } from 'zod';
import { evidenceName, signedTree } from '../client/compare.js';
import { BASE64_HASH, DECIMAL } from '../formats/hcs27/encoding.js';
import { decodeHead } from '../formats/hcs27/head.js';
import { decodeJws } from '../formats/hcs27/jws.js';
import { writeNewJson } from '../io/files.js';
import type { StateFolder } from '../io/state-folder.js';
import { FORK_EVIDENCE, type ForkEvidence } from '../verify/fork.js';
import { SUCCESSORS_EVIDENCE, type SuccessorsEvidence } from '../verify/successors.js';
import type { Finding } from './finding.js';
import type { FollowerState } from './follower.js';

const readableBy = (read: (text: string) => unknown): z.ZodType<string> =>
  z.string().refine((text) => {
    try {
      return Boolean(read(text));
    } catch {
      return false;
    }
  });

export const StoredHash = z.string().regex(BASE64_HASH);
export const StoredHead = z.object({
  treeSize: z.string().regex(DECIMAL),
  rootHash: StoredHash,
  rootSignature: readableBy(decodeHead),
  treeVersion: z.literal(1),
});
const StoredKeys = z.object({ keys: z.array(z.looseObject({})) });
const Signed = z.union([StoredHead, readableBy(signedTree)]);
const Fork = z.looseObject({ type: z.literal(FORK_EVIDENCE), smaller: Signed, larger: Signed });
const Successor = z.looseObject({ endorsement: readableBy((jws) => decodeJws(jws, 'endorsement')) });
const Successors = z.looseObject({ type: z.literal(SUCCESSORS_EVIDENCE), successors: z.tuple([Successor, Successor]) });

/** The members are those of `FollowerState`. A file of Treering 0.1.0 has only some of them. */
const Shared = z.object({
  version: z.literal(1),
  keys: StoredKeys.optional(),
  endorsed: StoredKeys.optional(),
  noteKeys: z.string().optional(),
  heads: z.array(StoredHead).optional(),
  checkpoints: z.array(readableBy(signedTree)).optional(),
  unproven: z.array(z.object({ signed: Signed, since: z.number() })).optional(),
  unchecked: z.array(z.object({ head: StoredHead, since: z.number() })).optional(),
  delays: z.record(z.string(), z.object({ since: z.number(), size: z.string().regex(DECIMAL) })).optional(),
  /** The name of the file with the evidence of a fork. The alarm stands for as long as that file is in the folder. */
  fork: z.string().optional(),
  /** The same for two successors of one key. */
  successors: z.string().optional(),
  /** The same for a rollback, so that one that lasts leaves a single file. */
  rollback: z.string().optional(),
});

/** `Own` is what one command keeps besides the shared members. Without a folder, only evidence is written. */
export class StateFile<Own extends object> {
  /** What the file held when it was opened. */
  readonly known: Partial<FollowerState> & Partial<Own>;
  readonly #folder: StateFolder | undefined;
  readonly #name: string;
  #stored: z.infer<typeof Shared>;
  #written: string;

  constructor(folder: StateFolder | undefined, name: string, own: z.ZodType<Own>) {
    this.#folder = folder;
    this.#name = name;
    const stored = folder?.read(name, z.intersection(Shared, own));
    this.#written = JSON.stringify(stored);
    const ifPresent = (file: string | undefined): string | undefined =>
      file && existsSync(this.#pathOf(file)) ? file : undefined;
    this.#stored = { version: 1, ...stored, fork: ifPresent(stored?.fork), rollback: ifPresent(stored?.rollback) };
    this.#stored.successors = ifPresent(stored?.successors);
    const fork = this.#stored.fork ? folder?.read(this.#stored.fork, Fork) : undefined;
    const successors = this.#stored.successors ? folder?.read(this.#stored.successors, Successors) : undefined;
    this.known = {
      ...stored,
      fork: fork as ForkEvidence | undefined,
      successors: successors as SuccessorsEvidence | undefined,
    } as typeof this.known;
  }

  /** Changes some members, durably. Evidence of a fork, or of two successors, goes to a file of its own. */
  save({
    fork,
    successors,
    ...changes
  }: Partial<FollowerState> | (Partial<Own> & { fork?: undefined; successors?: undefined })): void {
    this.#stored = { ...this.#stored, ...changes } as z.infer<typeof Shared>;
    if (fork) this.#stored.fork ??= this.#writeEvidence(evidenceName('fork', fork), fork);
    if (successors) this.#stored.successors ??= this.#writeEvidence('two-successors', successors);
    const text = JSON.stringify(this.#stored);
    if (text !== this.#written) this.#folder?.write(this.#name, this.#stored);
    this.#written = text;
  }

  /** Makes sure that a finding's evidence is in a file, and names that file in the finding. */
  withEvidenceFile(finding: Finding): Finding {
    const { evidence, detail } = finding;
    if (!evidence) return finding;
    if (evidence.type === SUCCESSORS_EVIDENCE) {
      this.save({ successors: evidence });
      const file = this.#pathOf(this.#stored.successors as string);
      return { ...finding, detail: `${detail}; the evidence is in ${file}`, evidenceFile: file };
    }
    if (evidence.type !== FORK_EVIDENCE)
      this.#stored.rollback ??= this.#writeEvidence(evidenceName('rollback', evidence), evidence);
    this.save(evidence.type === FORK_EVIDENCE ? { fork: evidence } : {});
    const evidenceFile = this.#pathOf(
      (evidence.type === FORK_EVIDENCE ? this.#stored.fork : this.#stored.rollback) as string,
    );
    const { noteKeys } = this.#stored;
    const hasCheckpoint = [evidence.smaller, evidence.larger].some((signed) => typeof signed === 'string');
    const key = hasCheckpoint && noteKeys ? `; its checkpoint's key is ${noteKeys.replaceAll('\n', ' or ')}` : '';
    return { ...finding, detail: `${detail}; the evidence is in ${evidenceFile}${key}`, evidenceFile };
  }

  #writeEvidence(stem: string, evidence: object): string {
    try {
      return writeNewJson(this.#pathOf('.'), stem, evidence);
    } catch (error) {
      if (this.#folder) throw error;
      // The user did not choose the working directory for this, and it may be read-only.
      const folder = mkdtempSync(join(tmpdir(), 'treering-'));
      return join(folder, writeNewJson(folder, stem, evidence));
    }
  }

  #pathOf(file: string): string {
    return this.#folder ? join(this.#folder.path, file) : resolve(file);
  }
}
