// What each kind of signing service provides, and the parts that they share.
import type { KeyObject } from 'node:crypto';
import { createRequire } from 'node:module';
import { p256 } from '@noble/curves/nist.js';
import { TreeringError } from '../../errors.js';

/** A parsed URI of a private key in an HSM or a key management service. */
export interface SignerUri {
  /** The URI without its secrets. */
  readonly text: string;
  /** The part of the URI that names the key. It has no file name and no address, so it holds on any machine. */
  readonly keyName: string;
  /** Asks the service for the key's versions, newest first. Only Vault has more than one. */
  versions(signal: AbortSignal): Promise<KeyVersion[]>;
  /** Fills in what this URI leaves out, such as a PIN, from another URI of the same device. */
  completedBy?(others: readonly SignerUri[]): SignerUri;
}

export interface KeyVersion {
  publicKey: KeyObject;
  /** The URI to remember. It differs from the given one if that was an alias, which may be moved to another key. */
  uri: SignerUri;
  /** A P-256 key gives r ‖ s over the SHA-256 of `data`. An Ed25519 key signs `data` itself. */
  sign(data: Uint8Array, signal: AbortSignal): Promise<Uint8Array>;
}

/** The service is down, slow or throttled, so the same call may succeed later. */
export class SignerOutage extends TreeringError {
  constructor(reason: string) {
    super('unavailable', reason);
  }
}

export function outage(reason: string): TreeringError {
  return new SignerOutage(reason);
}

/** The call will go on failing until the operator changes something. */
export function refusal(reason: string): TreeringError {
  return new TreeringError('cannot_open', reason);
}

/** The message never quotes the URI, since a misplaced PIN or token could be anywhere in it. */
export function malformedUri(reason: string): TreeringError {
  return new TreeringError('invalid_argument', `cannot read the signer's URI: ${reason}`);
}

/** Converts a P-256 signature from DER to r ‖ s. */
export function fromDer(signature: Uint8Array): Uint8Array {
  return p256.Signature.fromBytes(signature, 'der').toBytes('compact');
}

/** Returns the path of an optional peer dependency, or throws an error that says what to install. */
export function resolvePeer(name: string): string {
  try {
    return createRequire(import.meta.url).resolve(name);
  } catch {
    throw refusal(`it needs the package ${name}; install that beside Treering with "npm install ${name}"`);
  }
}
