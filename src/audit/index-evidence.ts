// Gathers the evidence against a false index notice, and writes it to a file once the verifier has accepted it.
import { accessSync, constants, existsSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { SizedRoot } from '../client/compare.js';
import type { Pages } from '../client/pages.js';
import { TreeringError, VerificationError } from '../errors.js';
import { decodeUtf8 } from '../formats/json/text.js';
import { writeInPieces } from '../io/write-in-pieces.js';
import { endorsedKeysIn, withEndorsedKeys } from '../verify/evidence.js';
import {
  ENTRY_RUN,
  INDEX_EVIDENCE,
  type IndexEvidence,
  type OmissionEvidence,
  verifyFalseIndex,
  verifyOmission,
} from '../verify/false-index.js';
import type { CheckSigner } from '../verify/notice.js';
import type { Follower } from './follower.js';

export class IndexEvidenceFiles {
  readonly #follower: Follower;
  readonly #pages: Pages;
  readonly #folder: string | undefined;

  /** Without a `folder`, evidence goes to the working directory. */
  constructor(follower: Follower, pages: Pages, folder: string | undefined) {
    this.#follower = follower;
    this.#pages = pages;
    this.#folder = folder;
  }

  /**
   * Returns the path of the evidence, or nothing if the accusation shows no fault. To show a false root, this reads
   * every entry before the notice into the file. It throws if the log does not give them.
   */
  async write(accusation: OmissionEvidence | IndexEvidence): Promise<string | undefined> {
    const { keys, tree, endorsed } = this.#follower;
    const evidence = withEndorsedKeys(accusation, endorsedKeysIn(endorsed, await keys.jwks()));
    const { leafIndex, leafHash } = (evidence.type === INDEX_EVIDENCE ? evidence : evidence.lookup).noticeProof;
    const path = join(this.#folder ?? defaultFolder(), `false-index-${leafIndex}-${leafHash.slice(0, 8)}.json`);
    if (existsSync(path)) return path;
    const checkSigner: CheckSigner = (head) => keys.signerOf(head);
    try {
      await writeInPieces(path, async (write) => {
        let read = 0n;
        const nextRun = async (): Promise<object> => {
          const entries = await this.#pages.verifiedEntries(tree as SizedRoot, read, BigInt(leafIndex) - read);
          const run = { type: ENTRY_RUN, entries: entries.map((entry) => decodeUtf8(entry)) };
          write(`${read === 0n ? `[\n${JSON.stringify(evidence)}` : ''},\n${JSON.stringify(run)}`);
          read += BigInt(entries.length);
          return run;
        };
        if (evidence.type === INDEX_EVIDENCE) await verifyFalseIndex(evidence, checkSigner, nextRun);
        else await verifyOmission(evidence, checkSigner, async () => undefined);
        write(read === 0n ? `${JSON.stringify(evidence, null, 2)}\n` : '\n]\n');
      });
      return path;
    } catch (error) {
      if (error instanceof VerificationError && error.step === 'index') return;
      // The evidence may be as large as the log, and a full disk must not take the place of the alarm.
      const isFileError = error instanceof Error && 'syscall' in error;
      throw isFileError ? new TreeringError('cannot_open', `cannot write ${path}: ${error.message}`) : error;
    }
  }
}

/** The user did not choose the working directory for evidence, and it may be read-only. */
function defaultFolder(): string {
  try {
    accessSync('.', constants.W_OK);
    return process.cwd();
  } catch {
    return mkdtempSync(join(tmpdir(), 'treering-'));
  }
}
