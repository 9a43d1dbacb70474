// treering/client: append, fetch and verify. It needs only `fetch`, so it runs in browsers too.
export { TreeringError, VerificationError } from '../errors.js';
export type { Jwks } from '../formats/hcs27/keys.js';
export type { ConsistencyProof, Head, InclusionProof, Receipt } from '../formats/hcs27/proofs.js';
export type { OwnerSigner } from '../formats/rules/sign-entry.js';
export { Client, type ClientOptions } from './client.js';
export { ForkError } from './compare.js';
export type { LookupOptions, LookupResult } from './lookups.js';
export { TileClient, type TileClientOptions } from './tile-client.js';
