// The child process that holds a session with one PKCS #11 token. pkcs11-calls.ts starts it.
import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { endianness } from 'node:os';
import { messageOf, TreeringError } from '../../errors.js';
import { decodeUtf8, toUtf8 } from '../../formats/json/text.js';
import type { TokenAnswer, TokenMessage, TokenRequest, TokenSettings } from './pkcs11-calls.js';
import { outage, refusal, SignerOutage } from './service.js';

// These numbers are from pkcs11t.h of PKCS #11 3.0.
const CKA = { class: 0x0, label: 0x3, id: 0x102, ecParams: 0x180, ecPoint: 0x181 };
const CKO = { public: 2, private: 3 };
const CKM = { ecdsa: 0x1041, eddsa: 0x1057 };
const CKF_SERIAL_SESSION = 4;
const CKU_USER = 1;

/** The return values that mean a fault of the device or of the way to it. */
const TRANSIENT = /^CKR_(DEVICE_|SESSION_|TOKEN_NOT_PRESENT|GENERAL_ERROR|FUNCTION_(FAILED|CANCELED)|HOST_MEMORY)/;
const MAX_PIN_FILE_BYTES = 1024;

type Template = { type: number; value?: number | Buffer }[];

/** The parts of pkcs11js that are used. It is an optional peer, so its own types may be missing. */
interface Library {
  load(path: string): void;
  C_Initialize(): void;
  C_Finalize(): void;
  C_GetSlotList(hasToken: boolean): Buffer[];
  C_GetTokenInfo(slot: Buffer): Record<'label' | 'serialNumber' | 'manufacturerID' | 'model', string>;
  C_OpenSession(slot: Buffer, flags: number): Buffer;
  C_Login(session: Buffer, user: number, pin: string): void;
  C_FindObjectsInit(session: Buffer, template: Template): void;
  C_FindObjects(session: Buffer, limit: number): Buffer[];
  C_FindObjectsFinal(session: Buffer): void;
  C_GetAttributeValue(session: Buffer, object: Buffer, template: Template): { value: Buffer }[];
  C_SignInit(session: Buffer, mechanism: { mechanism: number }, key: Buffer): void;
  C_Sign(session: Buffer, input: Buffer, output: Buffer): Buffer;
}

/** A few wrong PINs lock a token, so one that was refused is never tried again. */
const refusedPins = new Map<string, TreeringError>();

class Session {
  readonly #library: Library;
  readonly #handle: Buffer;
  readonly #hasPin: boolean;
  readonly #privateKeys = new Map<string, Buffer>();

  constructor(library: Library, settings: TokenSettings) {
    const pin = readPin(settings);
    if (refusedPins.has(pin)) throw refusedPins.get(pin);
    library.C_Initialize();
    this.#library = library;
    this.#handle = library.C_OpenSession(findSlot(library, settings.token), CKF_SERIAL_SESSION);
    this.#hasPin = pin !== '';
    try {
      if (pin) library.C_Login(this.#handle, CKU_USER, pin);
    } catch (error) {
      if (messageOf(error) === 'CKR_USER_ALREADY_LOGGED_IN') return;
      if (!messageOf(error).startsWith('CKR_PIN_')) throw error;
      refusedPins.set(pin, refusal(`the token refuses the PIN (${messageOf(error)})`));
      throw refusedPins.get(pin);
    }
  }

  answer({ key, sign }: TokenRequest): Buffer[] {
    const privateKey = this.#privateKey(key);
    if (sign) {
      this.#library.C_SignInit(this.#handle, { mechanism: CKM[sign.mechanism] }, privateKey);
      return [this.#library.C_Sign(this.#handle, sign.input, Buffer.alloc(256))];
    }
    // The two halves of a pair share an id by convention, and often but not always a label.
    const [id] = this.#attributes(privateKey, [CKA.id]);
    const publicKey =
      this.#find(CKO.public, { ...key, id: id.length > 0 ? id : undefined })[0] ??
      (id.length > 0 ? this.#find(CKO.public, { id, label: undefined })[0] : undefined);
    if (!publicKey) throw refusal('the token has the private key, but no public key with the same id');
    try {
      return this.#attributes(publicKey, [CKA.ecParams, CKA.ecPoint]);
    } catch (error) {
      throw messageOf(error) === 'CKR_ATTRIBUTE_TYPE_INVALID' ? refusal('it is not an elliptic-curve key') : error;
    }
  }

  #privateKey(key: TokenRequest['key']): Buffer {
    const name = JSON.stringify(key);
    const known = this.#privateKeys.get(name);
    if (known) return known;
    const [found, other] = this.#find(CKO.private, key);
    if (!found && !this.#hasPin) throw refusal("give the token's PIN with the URI's pin-source or TREERING_PKCS11_PIN");
    if (!found) throw refusal('the token has no such private key');
    if (other) throw refusal('the token has several such private keys; add the id of one to the URI');
    this.#privateKeys.set(name, found);
    return found;
  }

  #find(objectClass: number, { label, id }: TokenRequest['key']): Buffer[] {
    const template = [
      { type: CKA.class, value: objectClass },
      { type: CKA.label, value: label },
      { type: CKA.id, value: id },
    ].filter(({ value }) => value !== undefined);
    this.#library.C_FindObjectsInit(this.#handle, template);
    const found = this.#library.C_FindObjects(this.#handle, 2);
    this.#library.C_FindObjectsFinal(this.#handle);
    return found;
  }

  #attributes(object: Buffer, types: number[]): Buffer[] {
    const template = types.map((type) => ({ type }));
    return this.#library.C_GetAttributeValue(this.#handle, object, template).map(({ value }) => value);
  }
}

/** A file is read at each login, so that a running server takes up a changed PIN. */
function readPin({ pin = '', pinFile }: TokenSettings): string {
  if (pinFile === undefined) return pin;
  try {
    const stats = statSync(pinFile);
    if (stats.isFile() && stats.size <= MAX_PIN_FILE_BYTES) return decodeUtf8(toUtf8(readFileSync(pinFile))).trimEnd();
  } catch (error) {
    // The path is left out, since it may be a PIN that was meant for pin-value.
    throw refusal(`cannot read the file that pin-source names (${(error as NodeJS.ErrnoException).code})`);
  }
  throw refusal(`pin-source must name a regular file of at most ${MAX_PIN_FILE_BYTES} bytes`);
}

function findSlot(library: Library, wanted: TokenSettings['token']): Buffer {
  const slots = library.C_GetSlotList(true).filter((slot) => {
    const { label, serialNumber, manufacturerID, model } = library.C_GetTokenInfo(slot);
    // pkcs11js gives a slot's id as the bytes of a native integer.
    const id = BigInt(`0x${(endianness() === 'LE' ? Buffer.from(slot).reverse() : slot).toString('hex')}`);
    const token = { token: label, serial: serialNumber, manufacturer: manufacturerID, model, 'slot-id': String(id) };
    // A token pads each of its names with spaces.
    return Object.entries(token).every(([name, value]) => [undefined, value.trimEnd()].includes(wanted[name]));
  });
  if (slots.length === 0) throw outage('no such token is present');
  if (slots.length > 1) throw refusal('several tokens fit the URI; add the serial of one');
  return slots[0];
}

function load(binding: string, module: string): Library {
  let library: Library;
  try {
    library = new (createRequire(import.meta.url)(binding).PKCS11)();
  } catch {
    throw refusal(
      'the package pkcs11js is not compiled for this machine; with a C++ compiler, make and Python, run "npm run build --prefix node_modules/pkcs11js"',
    );
  }
  try {
    library.load(module);
  } catch (error) {
    throw refusal(`cannot load the PKCS #11 library (${messageOf(error)})`);
  }
  return library;
}

let library: Library | undefined;
let session: Session | undefined;

function answer(message: TokenMessage): TokenAnswer {
  const hadSession = session !== undefined;
  try {
    library ??= load(message.binding, message.settings.module);
    session ??= new Session(library, message.settings);
    return { values: session.answer(message) };
  } catch (error) {
    // Some libraries find a device again, or see its new keys, only when they are initialised afresh.
    session = undefined;
    try {
      library?.C_Finalize();
    } catch {
      // The library was not initialised.
    }
    // A device may have closed the session while it was idle, so the call gets one more try in a new one.
    if (hadSession) return answer(message);
    if (error instanceof TreeringError) return { problem: error.message, isTransient: error instanceof SignerOutage };
    return { problem: `the token answers ${messageOf(error)}`, isTransient: TRANSIENT.test(messageOf(error)) };
  }
}

process.on('message', (message: TokenMessage) => process.send?.(answer(message), undefined, undefined, () => {}));
// A terminal or systemd signals the whole group, and the parent still needs signatures for the writes that it has taken.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
