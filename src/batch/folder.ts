// Reads and writes a batch's folder. docs/batches.md describes the files.
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, TreeringError } from '../errors.js';
import { HASH_SIZE } from '../formats/merkle/hash.js';
import { checkMerkleProof, type MerkleProof, type Spelling } from '../formats/trackforge/proof.js';
import { writeDurably } from '../io/files.js';
import type { Seal } from '../verify/seal.js';
import { Batch, MAX_LEAVES } from './batch.js';

const FORMAT = 'treering-batch/v1';

interface Manifest {
  format: typeof FORMAT;
  root_hash: string;
  total_leaves: number;
  canonical?: Spelling;
}

/** The path of the file that holds the root's 32 bytes. A batch's timestamp is a timestamp of that file. */
export function rootFileOf(folder: string): string {
  return join(folder, 'root.bin');
}

/** Writing the same batch again is harmless. Another batch is refused, since proofs and seals may rest on the first. */
export function writeBatch(folder: string, batch: Batch): void {
  const { rootHash, totalLeaves, canonical, layers } = batch;
  const existing = existsSync(join(folder, 'batch.json')) ? readManifest(folder) : undefined;
  if (existing && existing.root_hash !== rootHash)
    throw new TreeringError('invalid_argument', `${folder} holds another batch; name a new folder`);
  const stray = existing ? undefined : [join(folder, 'tree.bin'), rootFileOf(folder)].find((path) => existsSync(path));
  if (stray)
    throw new TreeringError(
      'invalid_argument',
      `${stray} would be replaced; name a new folder, or delete it if an interrupted build left it`,
    );
  try {
    mkdirSync(folder, { recursive: true });
    const descriptor = openSync(join(folder, 'tree.bin'), 'w');
    try {
      for (const layer of layers) writeFileSync(descriptor, layer);
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
    writeDurably(rootFileOf(folder), layers[layers.length - 1], 0o644);
    // The manifest is written last, so that an interrupted build is not taken for a batch.
    writeJson(folder, 'batch.json', {
      format: FORMAT,
      root_hash: rootHash,
      total_leaves: totalLeaves,
      canonical,
    } satisfies Manifest);
  } catch (error) {
    throw new TreeringError('invalid_argument', `cannot write the batch to ${folder}: ${messageOf(error)}`);
  }
}

export function writeSeal(folder: string, seal: Seal): string {
  return writeJson(folder, 'seal.json', seal);
}

/** Reads a batch without checking its inner nodes, so pass each proof to `checkStoredProof` before handing it out. */
export function readBatch(folder: string): Batch {
  const { root_hash, total_leaves, canonical } = readManifest(folder);
  const tree = existsSync(join(folder, 'tree.bin')) ? readFileSync(join(folder, 'tree.bin')) : Buffer.alloc(0);
  const layers: Uint8Array[] = [];
  let offset = 0;
  for (
    let width = total_leaves;
    width > 0;
    offset += width * HASH_SIZE, width = width === 1 ? 0 : Math.ceil(width / 2)
  ) {
    layers.push(tree.subarray(offset, offset + width * HASH_SIZE));
  }
  const batch = offset === tree.length ? new Batch(layers, canonical) : undefined;
  if (batch?.rootHash === root_hash) return batch;
  throw damagedBatch(folder);
}

/** Returns the batch's root in hex, after checking that the file that gets timestamped holds the same root. */
export function readStampedRoot(folder: string): string {
  const { rootHash } = readBatch(folder);
  const file = rootFileOf(folder);
  if (existsSync(file) && readFileSync(file, 'hex') === rootHash) return rootHash;
  throw new TreeringError('damaged', `${file} does not hold the batch's root ${rootHash}`);
}

/** Checks a proof from a batch that `readBatch` gave. One that fails shows that the folder's tree is damaged. */
export function checkStoredProof(folder: string, proof: MerkleProof): void {
  try {
    checkMerkleProof(proof);
  } catch {
    throw damagedBatch(folder);
  }
}

function damagedBatch(folder: string): TreeringError {
  return new TreeringError('damaged', `${join(folder, 'tree.bin')} is damaged; build the batch again from its records`);
}

function readManifest(folder: string): Manifest {
  try {
    const manifest: Manifest = JSON.parse(readFileSync(join(folder, 'batch.json'), 'utf8'));
    const { format, total_leaves: total } = manifest;
    if (format !== FORMAT || !Number.isInteger(total) || total < 1 || total > MAX_LEAVES)
      throw new Error(`batch.json is not of the format ${FORMAT}`);
    return manifest;
  } catch (error) {
    throw new TreeringError('invalid_argument', `${folder} does not hold a batch: ${messageOf(error)}`);
  }
}

function writeJson(folder: string, name: string, value: object): string {
  writeDurably(join(folder, name), `${JSON.stringify(value, null, 2)}\n`, 0o644);
  return join(folder, name);
}
