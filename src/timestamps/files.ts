// Stamps files, and upgrades and verifies the .ots files beside them. A batch's folder stands for the batch's root.
import { existsSync, realpathSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { readStampedRoot, rootFileOf } from '../batch/folder.js';
import { messageOf, TreeringError } from '../errors.js';
import { HASH_SIZE } from '../formats/merkle/hash.js';
import { type OtsFile, readOts, TAGS, writeOts } from '../formats/opentimestamps/codec.js';
import { apply, claimsOf, submissionTimeOf } from '../formats/opentimestamps/tree.js';
import { writeDurably } from '../io/files.js';
import { hashInput } from '../io/hash-input.js';
import { fileInput, type Input, parseInput } from '../io/input.js';
import type { Stamped } from '../verify/opentimestamps.js';
import { type SubmitOptions, stamp } from './stamp.js';
import type { UpgradeReport, Upgrader } from './upgrade.js';

/** What a proof claims in one attestation. Nothing in it has been checked. */
interface ListedAttestation {
  type: string;
  tag?: string;
  uri?: string;
  height?: number;
  message: string;
  /** For Bitcoin, the message in the byte order that block explorers show. */
  merkleRoot?: string;
  /** If it is pending, when the calendar says that it took the commitment, in seconds since 1970. */
  submittedAt?: number;
}

function isFolder(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

/** The .ots file that `path` stands for. */
export function proofFileOf(path: string): string {
  return isFolder(path) ? `${rootFileOf(path)}.ots` : path;
}

/** The file to hash for `path`. For a batch's folder, that is the file of its root, and `batchRoot` is the root in hex. */
export function stampedFileOf(path: string): { file: string; batchRoot?: string } {
  return isFolder(path) ? { file: rootFileOf(path), batchRoot: readStampedRoot(path) } : { file: path };
}

/** The file or folder that a proof is taken to be of when the user names none: "a.pdf" for "a.pdf.ots". */
export function defaultSubjectOf(proofPath: string): string | undefined {
  if (isFolder(proofPath)) return proofPath;
  return proofPath.endsWith('.ots') ? proofPath.slice(0, -'.ots'.length) : undefined;
}

export async function stampedIn(input: Input, algorithm: string): Promise<Stamped> {
  const { digest, content } = await hashInput(input, algorithm, HASH_SIZE);
  return { digest, root: content };
}

/** A file that does not exist yet. It is written only once its content has been stamped. */
interface NewFile {
  path: string;
  content(): Promise<string>;
}

/**
 * Writes FILE.ots beside each file, and yields that path. The files are stamped together, and none is stamped if one
 * cannot be read or if any file would be replaced.
 */
export async function* stampFiles(
  given: string[],
  newFile: NewFile | undefined,
  options: SubmitOptions,
): AsyncGenerator<string> {
  const files = [...new Map(given.map((file) => [resolve(file), file])).values()];
  const paths = [...files, ...(newFile ? [newFile.path] : [])].map((file) => `${file}.ots`);
  for (const path of newFile ? [...paths, newFile.path] : paths) refuseToReplace(path);
  const digests: Uint8Array[] = [];
  for (const file of files) digests.push((await hashInput(fileInput(file), 'sha256')).digest);
  const content = (await newFile?.content()) ?? '';
  if (newFile) digests.push(apply('sha256', Buffer.from(content)));
  const proofs = await stamp(digests, options);
  if (newFile) writeNew(newFile.path, content);
  for (const [i, path] of paths.entries()) {
    writeNew(path, writeOts(proofs[i]));
    yield path;
  }
}

/** An existing proof shows an earlier time than a new one could. */
function refuseToReplace(path: string): void {
  if (existsSync(path)) throw new TreeringError('invalid_argument', `${path} exists, and is not replaced`);
}

function writeNew(path: string, content: Uint8Array | string): void {
  refuseToReplace(path);
  write(path, content);
}

/** Upgrades an .ots file in place. */
export async function upgradeFile(path: string, upgrader: Upgrader): Promise<UpgradeReport> {
  const proof = await parseInput(fileInput(path), readOts);
  const before = writeOts(proof);
  const report = await upgrader.upgrade(proof);
  const after = writeOts(proof);
  if (Buffer.compare(after, before) !== 0) write(path, after);
  return report;
}

/** Lists what a proof claims, with its bytes in hex. */
export function describeProof({ hash, digest, timestamp }: OtsFile): {
  hash: string;
  digest: string;
  attestations: ListedAttestation[];
} {
  const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex');
  const attestations = claimsOf(timestamp, digest).map(({ tag, uri, height, message }) => {
    const type = Object.entries(TAGS).find(([, known]) => known === tag)?.[0] ?? 'unknown';
    const merkleRoot = type === 'bitcoin' ? hex(message.toReversed()) : undefined;
    const submittedAt = type === 'pending' ? submissionTimeOf(message) : undefined;
    return { type, tag, uri, height, message: hex(message), merkleRoot, submittedAt };
  });
  return { hash, digest: hex(digest), attestations };
}

/** Replaces a file atomically. An existing file keeps its mode, and a symbolic link to it stays a link. */
function write(path: string, content: Uint8Array | string): void {
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    writeDurably(old ? realpathSync(path) : path, content, old?.mode ?? 0o644);
  } catch (error) {
    throw new TreeringError('invalid_argument', `cannot write ${path}: ${messageOf(error)}`);
  }
}
