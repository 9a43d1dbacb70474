// treering/batch: one root for a finished set of records, and TrackForge proofs. treering/verify checks them.
export type { MerkleProof } from '../formats/trackforge/proof.js';
export type { Seal } from '../verify/seal.js';
export { Batch } from './batch.js';
