// Stamps files, and upgrades and verifies the .ots files beside them. A batch's folder stands for the batch's root.
import { createHash } from 'node:crypto';
import { existsSync, realpathSync, statSync } from 'node:fs';
import { readStampedRoot, rootFileOf } from '../batch/folder.js';
import { messageOf, TreeringError } from '../errors.js';
import { type OtsFile, readOts, TAGS, writeOts } from '../formats/opentimestamps/codec.js';
import { apply, claimsOf } from '../formats/opentimestamps/tree.js';
import { writeDurably } from '../io/files.js';
import { fileInput, type Input, parseInput } from '../io/input.js';
import type { Stamped } from '../verify/opentimestamps.js';
import { type StampOptions, stamp, type UpgradeOptions, upgrade } from './calendars.js';

/** What a proof claims in one attestation. Nothing in it has been checked. */
export interface Attestation {
  type: string;
  tag?: string;
  uri?: string;
  height?: number;
  message: string;
  /** For Bitcoin, the message in the byte order that block explorers show. */
  merkleRoot?: string;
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

export async function hashInput({ chunks }: Input, algorithm: string): Promise<Stamped> {
  const hash = createHash(algorithm);
  let start = Buffer.alloc(0);
  for await (const chunk of chunks) {
    hash.update(chunk);
    if (start.length <= 32) start = Buffer.concat([start, chunk.subarray(0, 33)]);
  }
  return { digest: hash.digest(), root: start.length === 32 ? start : undefined };
}

/** A file that does not exist yet. It is written only once its content has been stamped. */
export interface NewFile {
  path: string;
  content(): Promise<string>;
}

/** Writes FILE.ots beside each file, and yields that path. Nothing is stamped if any file would be replaced. */
export async function* stampFiles(
  files: string[],
  newFile: NewFile | undefined,
  options: StampOptions,
): AsyncGenerator<string> {
  // An existing proof shows an earlier time than a new one could.
  const targets = [...files.map((file) => `${file}.ots`), ...(newFile ? [`${newFile.path}.ots`, newFile.path] : [])];
  const taken = targets.find((path) => existsSync(path));
  if (taken) throw new TreeringError('invalid_argument', `${taken} exists, and is not replaced`);
  const content = (await newFile?.content()) ?? '';
  for (const file of files) {
    const { digest } = await hashInput(fileInput(file), 'sha256');
    write(`${file}.ots`, writeOts(await stamp(digest, options)));
    yield `${file}.ots`;
  }
  if (!newFile) return;
  const proof = await stamp(apply('sha256', Buffer.from(content)), options);
  write(newFile.path, content);
  write(`${newFile.path}.ots`, writeOts(proof));
  yield `${newFile.path}.ots`;
}

/** Upgrades an .ots file in place. It is complete once it claims a Bitcoin block. */
export async function upgradeFile(path: string, options: UpgradeOptions): Promise<'complete' | 'pending'> {
  const proof = await parseInput(fileInput(path), readOts);
  const before = writeOts(proof);
  await upgrade(proof, options);
  const after = writeOts(proof);
  if (Buffer.compare(after, before) !== 0) write(path, after);
  return claimsOf(proof.timestamp, proof.digest).some(({ tag }) => tag === TAGS.bitcoin) ? 'complete' : 'pending';
}

/** Lists what a proof claims, with its bytes in hex. */
export function describeProof({ hash, digest, timestamp }: OtsFile): {
  hash: string;
  digest: string;
  attestations: Attestation[];
} {
  const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex');
  const attestations = claimsOf(timestamp, digest).map(({ tag, uri, height, message }) => {
    const type = Object.entries(TAGS).find(([, known]) => known === tag)?.[0] ?? 'unknown';
    const merkleRoot = type === 'bitcoin' ? hex(message.toReversed()) : undefined;
    return { type, tag, uri, height, message: hex(message), merkleRoot };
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
