// treering: open a log in your own process, and mount its HTTP API.
export { TreeringError } from './errors.js';
export type { ConsistencyProof, Head, InclusionProof, Receipt } from './formats/hcs27/proofs.js';
export type { LookupResult, RulesAnswer } from './formats/rules/lookup.js';
export type { Rules } from './formats/rules/rules.js';
export type { Signer } from './log/keys/signer.js';
export type { Log } from './log/log.js';
export { type LogOptions, openLog } from './log/open/open.js';
export { type AppOptions, createApp } from './server/app.js';
