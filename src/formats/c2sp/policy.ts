// C2SP tlog-policy: which logs and witnesses a user trusts, and how many witnesses must have cosigned.
import { naming, quote, TreeringError, VerificationError, wrongCall } from '../../errors.js';
import { COSIGNATURE, type NoteKey, readKeyOfAnyType, type UnsupportedKey, unsupportedKeyError } from './keys.js';
import { type Checkpoint, readCheckpoint, readNote, signaturesBy } from './note.js';

const MAX_LINES = 1000;

export interface Witness {
  key: NoteKey;
  url?: string;
}

type AnyKey = NoteKey | UnsupportedKey;

/** Tells whether a witness, or a group of witnesses, is satisfied by the keys that cosigned. */
type Requirement = (cosigners: ReadonlySet<AnyKey>) => boolean;

export interface Policy {
  /** The trusted keys of logs. A key without an `origin` may sign checkpoints of any origin. */
  logs: { key: NoteKey; origin?: string }[];
  witnesses: Witness[];
  /** The keys of witnesses whose cosignatures cannot be checked, and so never count. */
  unsupportedWitnesses?: UnsupportedKey[];
  hasQuorum: Requirement;
}

export interface TrustedCheckpoint extends Checkpoint {
  /** The signed note, unchanged. */
  note: string;
  /** The names of the policy's witnesses that cosigned. */
  witnesses: string[];
}

/**
 * Reads a tlog-policy, with two extensions:
 *
 * - A list of bare verifier keys, one a line, is a policy without witnesses. A bare key may sign for any origin.
 * - A line "origin TEXT" gives the origin of the log above it, for a log whose key has another name.
 *
 * With `origin`, the result has only the keys that may sign for that origin. If the policy names just one log and no
 * "origin" line says otherwise, `origin` is taken to be that log's.
 */
export function readPolicy(text: string, origin?: string): Policy {
  // The format has no CR, but Windows editors add it.
  const lines = text
    .split(/\r\n?|\n/)
    .map((line, i) => ({ number: i + 1, line, fields: line.split(/[ \t]+/).filter(Boolean) }))
    .filter(({ fields }) => fields.length > 0 && !fields[0].startsWith('#'));
  if (lines.length > MAX_LINES) throw wrongCall(`the policy passes the limit of ${MAX_LINES} lines`);
  const isKeyList =
    lines.length > 0 &&
    lines.every(({ fields }) => fields[0] === 'origin' || (fields.length === 1 && fields[0].includes('+')));
  const reader = new PolicyReader();
  for (const { number, line, fields } of lines) {
    if (isKeyList && fields[0] !== 'origin') reader.logs.push({ key: readKeyOfAnyType(fields[0]), origins: [] });
    else naming(`line ${number} of the policy`, () => reader.readLine(fields, line));
  }
  const { witnesses, unsupportedWitnesses } = reader;
  const hasQuorum = isKeyList ? () => true : reader.quorum;
  if (!hasQuorum) throw wrongCall('the policy has no quorum line; "quorum none" asks for no witnesses');
  if (!hasQuorum(new Set(witnesses.map(({ key }) => key)))) {
    const names = unsupportedWitnesses.map(({ name }) => quote(name)).join(', ');
    throw wrongCall(`the quorum cannot be met without ${names}, whose type of key Treering cannot check`);
  }
  return { logs: trustedLogs(reader.logs, isKeyList, origin), witnesses, unsupportedWitnesses, hasQuorum };
}

interface ListedLog {
  key: AnyKey;
  /** The values of the "origin" lines that follow the key */
  origins: string[];
}

/** Pairs each supported key with each origin that it may sign for. */
function trustedLogs(listed: ListedLog[], isKeyList: boolean, wanted: string | undefined): Policy['logs'] {
  if (listed.length > 0 && !listed.some(({ key }) => key.verifies)) throw unsupportedKeyError(listed[0].key.name);
  // Among several logs, `wanted` must not be given to all keys: each log could then sign for the one that is meant.
  const isOneLog = listed.every(({ key }) => key.name === listed[0].key.name);
  const logs = listed.flatMap(({ key, origins }): Policy['logs'] => {
    if (!key.verifies) return [];
    if (origins.length > 0) return origins.map((origin) => ({ key, origin }));
    return [{ key, origin: isKeyList ? wanted : isOneLog ? (wanted ?? key.name) : key.name }];
  });
  if (logs.some(({ key, origin }) => key.type === COSIGNATURE && origin === undefined)) {
    throw wrongCall("a cosigner's key signs for many logs, so name the origin too");
  }
  return logs.filter(({ origin }) => wanted === undefined || origin === wanted);
}

class PolicyReader {
  readonly logs: ListedLog[] = [];
  readonly witnesses: Witness[] = [];
  readonly unsupportedWitnesses: UnsupportedKey[] = [];
  quorum: Requirement | undefined;
  readonly #requirements = new Map<string, Requirement>([['none', () => true]]);
  readonly #groupMembers = new Set(['none']);

  readLine([keyword, ...fields]: string[], line: string): void {
    const hasFields = (least: number, most: number): boolean => fields.length >= least && fields.length <= most;
    const lastLog = this.logs.at(-1);
    if (keyword === 'log' && hasFields(1, 2)) {
      this.logs.push({ key: this.#newKey(fields[0], this.logs, false), origins: [] });
    } else if (keyword === 'origin' && fields.length > 0 && lastLog) {
      // An origin may contain spaces, so it is the whole rest of the line.
      lastLog.origins.push(line.trim().slice(keyword.length).trim());
    } else if (keyword === 'witness' && hasFields(2, 3)) {
      const key = this.#newKey(fields[1], this.witnesses, true);
      if (key.verifies) this.witnesses.push({ key, url: fields[2] });
      else this.unsupportedWitnesses.push(key);
      this.#define(fields[0], (cosigners) => cosigners.has(key));
    } else if (keyword === 'group' && hasFields(3, MAX_LINES)) {
      this.#group(fields[0], fields[1], fields.slice(2));
    } else if (keyword === 'quorum' && hasFields(1, 1) && !this.quorum) {
      this.quorum = this.#lookUp(fields[0]);
    } else {
      throw wrongCall(
        'expected "log VKEY [URL]", "origin TEXT" after a log, "witness NAME VKEY [URL]", "group NAME all|any|K MEMBER..." or one "quorum NAME"',
      );
    }
  }

  #newKey(vkey: string, others: { key: AnyKey }[], isWitness: boolean): AnyKey {
    const key = readKeyOfAnyType(vkey);
    if (key.verifies && (key.type === COSIGNATURE) !== isWitness)
      throw wrongCall(`the key of a ${isWitness ? 'witness must' : 'log must not'} have type 0x04`);
    if (others.some((other) => other.key.publicKey === key.publicKey))
      throw wrongCall(`the key of ${quote(key.name)} is listed twice`);
    return key;
  }

  #group(name: string, threshold: string, names: string[]): void {
    const needed =
      threshold === 'all' ? names.length : threshold === 'any' ? 1 : /^\d+$/.test(threshold) ? Number(threshold) : 0;
    if (needed < 1 || needed > names.length)
      throw wrongCall(`expected all, any or 1 to ${names.length}, got ${quote(threshold)}`);
    const members = names.map((member) => {
      if (this.#groupMembers.has(member)) throw wrongCall(`${quote(member)} cannot be a member, or is one already`);
      this.#groupMembers.add(member);
      return this.#lookUp(member);
    });
    this.#define(name, (cosigners) => members.filter((isMet) => isMet(cosigners)).length >= needed);
  }

  #define(name: string, requirement: Requirement): void {
    if (this.#requirements.has(name)) throw wrongCall(`the name ${quote(name)} is taken`);
    this.#requirements.set(name, requirement);
  }

  #lookUp(name: string): Requirement {
    const requirement = this.#requirements.get(name);
    if (!requirement) throw wrongCall(`${quote(name)} is not defined on an earlier line`);
    return requirement;
  }
}

/** Checks that a log of the policy signed a checkpoint, and that a quorum of its witnesses cosigned. */
export function checkCheckpoint(signed: string, policy: Policy): TrustedCheckpoint {
  const note = readNote(signed);
  const checkpoint = readCheckpoint(note.text);
  const keys = policy.logs
    .filter(({ origin }) => (origin ?? checkpoint.origin) === checkpoint.origin)
    .map(({ key }) => key);
  if (keys.length === 0) {
    const hint = 'if that is the log that you mean, put an "origin" line after its key in the policy';
    throw new VerificationError('origin', `no trusted key is for the origin ${quote(checkpoint.origin)}; ${hint}`);
  }
  if (signaturesBy(keys, note).size === 0)
    throw new VerificationError('key', 'no trusted key of the log signed the checkpoint');
  const cosigners = new Set(
    signaturesBy(
      policy.witnesses.map(({ key }) => key),
      note,
    ).keys(),
  );
  const witnesses = [...cosigners].map(({ name }) => name);
  if (policy.hasQuorum(cosigners)) return { ...checkpoint, note: signed, witnesses };
  const unchecked = (policy.unsupportedWitnesses ?? []).filter((key) =>
    note.signatures.some(({ name, id }) => name === key.name && id === key.id),
  );
  if (policy.hasQuorum(new Set([...cosigners, ...unchecked]))) {
    const names = unchecked.map(({ name }) => quote(name)).join(', ');
    throw new TreeringError('pending', `the quorum is met only with ${names}, whose type of key Treering cannot check`);
  }
  throw new VerificationError(
    'quorum',
    `the cosigners (${witnesses.join(', ') || 'none'}) do not make the policy's quorum`,
  );
}
