// Finds the private halves of a log's keys, each of which is in a file or in an outside signer.
import { createPublicKey, type KeyObject, sign } from 'node:crypto';
import { messageOf } from '../../errors.js';
import { readVerifierKey } from '../../formats/c2sp/keys.js';
import type { Sign } from '../../formats/hcs27/jws.js';
import { type Expected, type KeyType, OutsideKey } from '../../io/signers/outside-key.js';
import { SignerOutage, type SignerUri } from '../../io/signers/service.js';
import { readSignerUri } from '../../io/signers/uri.js';
import { type Logger, SILENT } from '../../logger.js';
import { damaged } from '../../store/damage.js';
import type { Identity, LogKey, Records } from '../records/records.js';
import type { KeyFolder } from './key-folder.js';
import type { Signer } from './signer.js';
import { signerIn } from './wrapped-keys.js';

/** The signers that a command or a program was given. */
export interface GivenSigners {
  head?: SignerUri;
  note?: SignerUri;
  /** These sign nothing for this log, but may have the PIN of a token that it uses too. */
  others?: SignerUri[];
}

export interface OutsideSigner extends Signer {
  uri: SignerUri;
}

/**
 * Knows where each private key of one log is. It looks first at what was given, then in the keys folder, and last in the
 * database, which tells it of keys that another server's folder has been rotated to.
 */
export class PrivateKeys {
  readonly #folder: KeyFolder;
  readonly #given: GivenSigners;
  readonly #logger: Logger;
  readonly #outside = new Map<string, OutsideKey>();
  /** The given URIs that proved to be this log's, by `kid`. The note key has no `kid`. */
  readonly #accepted = new Map<string | undefined, SignerUri>();

  constructor(folder: KeyFolder, given: GivenSigners = {}, logger: Logger = SILENT) {
    this.#folder = folder;
    this.#given = given;
    this.#logger = logger;
  }

  /** Opens a signer whose key the log does not have yet. */
  async newSigner(uri: SignerUri, type: KeyType): Promise<OutsideSigner> {
    const key = this.#keyAt(uri, { type });
    const found = await key.open();
    return { uri: found.uri, publicKey: found.publicKey.export({ format: 'jwk' }), sign: (data) => key.sign(data) };
  }

  /** Refuses a wrong signer for the newest head key. One that the log has used before may be down. */
  async openHeadSigner(records: Records): Promise<void> {
    const newest = records.keys.at(-1) as LogKey;
    const remembered = this.#rememberedUri(newest.kid, records);
    const opening = this.#openGivenHeadSigner(records).then(() => this.#outsideKey(newest.kid, records)?.open());
    await this.#allowOutage(opening, remembered);
  }

  /** Returns the signer of a head key. It fails with `unavailable` while an outside signer is down. */
  async headSigner(kid: string, records: Records): Promise<Signer> {
    const key = this.#outsideKey(kid, records);
    if (!key) return signerIn(this.#folder, kid, records);
    await key.ready();
    return { publicKey: records.keys.find((each) => each.kid === kid) as LogKey, sign: (data) => key.sign(data) };
  }

  /** Returns the function that signs checkpoints. It refuses a wrong signer, as `openHeadSigner` does. */
  async noteSigner(identity: Identity): Promise<Sign> {
    const remembered = this.#folder.signerUri(undefined);
    const uri = this.#given.note ?? remembered;
    if (!uri) return noteSignerOf(this.#folder.noteKey(identity));
    const x = Buffer.from(readVerifierKey(identity.noteKeys[0]).publicKey, 'hex').toString('base64url');
    const key = this.#keyAt(uri, {
      type: 'Ed25519',
      publicKeys: [createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })],
      description: "this log's note key, which is fixed when a log is created",
    });
    const opening = key.open().then((found) => this.#given.note && this.#accepted.set(undefined, found.uri));
    await this.#allowOutage(opening, remembered);
    return (data) => key.sign(data);
  }

  /**
   * Writes the given signers to the keys folder. Call it only after the guards have shown that the folder and the
   * database belong together.
   */
  remember({ keys }: Records): void {
    for (const [kid, uri] of this.#accepted) {
      if (this.#folder.signerUri(kid)?.text !== uri.text) this.#folder.saveSignerUri(kid, uri);
    }
    const kids = keys.map(({ kid }) => kid);
    const isHeadOutside = this.#outside.has(kids.at(-1) as string);
    const files = this.#folder.keyFiles([
      ...(isHeadOutside ? kids : []),
      ...(this.#folder.signerUri(undefined) ? [undefined] : []),
    ]);
    if (files.length > 0) this.#logger.warn({ files }, 'a signer has replaced these private keys; delete the files');
  }

  /** A given signer may hold a key that has since been rotated away, as when a service's settings were not updated. */
  async #openGivenHeadSigner(records: Records): Promise<void> {
    const given = this.#given.head;
    if (!given) return;
    const newestFirst = records.keys.toReversed();
    const [newest] = newestFirst;
    const known = newestFirst.find(({ kid }) => this.#rememberedUri(kid, records)?.keyName === given.keyName);
    // A signer that is known for an old key is not asked, since it may no longer exist.
    if (known === undefined || known === newest) {
      const publicKeys = newestFirst.map(publicKeyOf);
      const description = 'a key of this log; "treering keys rotate --signer URI" moves a log to a new key';
      const key = this.#keyAt(given, { type: 'P-256', publicKeys, description });
      const { publicKey, uri } = await key.open();
      if (publicKey.equals(publicKeys[0])) {
        this.#outside.set(newest.kid, key);
        this.#accepted.set(newest.kid, uri);
        return;
      }
    }
    this.#logger.warn(
      { signer: given.keyName, kid: newest.kid },
      'the log has rotated from this signer to a newer key',
    );
  }

  async #allowOutage(opening: Promise<unknown>, remembered: SignerUri | undefined): Promise<void> {
    try {
      await opening;
    } catch (error) {
      if (!remembered || !(error instanceof SignerOutage)) throw error;
      this.#logger.error({ reason: messageOf(error) }, 'starting although a signer is down');
    }
  }

  #outsideKey(kid: string, records: Records): OutsideKey | undefined {
    const uri = this.#outside.has(kid) ? undefined : this.#rememberedUri(kid, records);
    if (uri) {
      const publicKeys = records.keys.filter((key) => key.kid === kid).map(publicKeyOf);
      const description = `the key ${kid}, with which the log signs`;
      this.#outside.set(kid, this.#keyAt(uri, { type: 'P-256', publicKeys, description }));
    }
    return this.#outside.get(kid);
  }

  #rememberedUri(kid: string, { signers }: Records): SignerUri | undefined {
    const own = this.#folder.signerUri(kid);
    const recorded = signers.get(kid);
    if (own || recorded === undefined || this.#folder.hasKey(kid)) return own;
    // Only the key's name is taken from the database. Whoever can write there must not choose a library to be loaded, a
    // file to be read or an address to which credentials are sent.
    return readSignerUri(readSignerUri(recorded).keyName);
  }

  #keyAt(uri: SignerUri, expected: Expected): OutsideKey {
    return new OutsideKey(this.#complete(uri), expected, this.#logger);
  }

  #complete(uri: SignerUri): SignerUri {
    if (!uri.completedBy) return uri;
    const { head, note, others = [] } = this.#given;
    // With these, a command that has no flags for signers reaches a token as the server beside it does.
    const fromEnv = [process.env.TREERING_SIGNER, process.env.TREERING_NOTE_SIGNER].map(
      (text) => text?.startsWith('pkcs11:') && readSignerUri(text),
    );
    const all = [head, note, ...others, ...fromEnv, ...this.#folder.signerUris()];
    return uri.completedBy(all.filter((each) => typeof each === 'object'));
  }
}

export function noteSignerOf(secret: KeyObject): Sign {
  return async (data) => sign(null, data, secret);
}

function publicKeyOf({ kid, kty, crv, x, y }: LogKey): KeyObject {
  try {
    return createPublicKey({ key: { kty, crv, x, y }, format: 'jwk' });
  } catch {
    throw damaged(`the public key ${kid} has changed`);
  }
}
