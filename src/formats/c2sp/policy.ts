// C2SP tlog-policy: which logs and witnesses a user trusts, and how many witnesses must have cosigned.
import { naming, quote, TreeringError, VerificationError } from '../../errors.js';
import { COSIGNATURE, type NoteKey, readVerifierKey } from './keys.js';
import { type Checkpoint, readCheckpoint, readNote, signaturesBy } from './note.js';

const MAX_LINES = 1000;

export interface Witness {
  key: NoteKey;
  url?: string;
}

/** Tells whether a witness, or a group of witnesses, is satisfied by the keys that cosigned. */
type Requirement = (cosigners: ReadonlySet<NoteKey>) => boolean;

export interface Policy {
  /** The trusted keys of logs. A key without an `origin` may sign checkpoints of any origin. */
  logs: { key: NoteKey; origin?: string }[];
  witnesses: Witness[];
  hasQuorum: Requirement;
}

export interface TrustedCheckpoint extends Checkpoint {
  /** The signed note, unchanged. */
  note: string;
  /** The names of the policy's witnesses that cosigned. */
  witnesses: string[];
}

const invalid = (reason: string): TreeringError => new TreeringError('invalid_argument', reason);

/**
 * Reads a policy file. As a short form for a policy without witnesses, it also reads bare verifier keys, one a line.
 * Those may sign for any origin, since some logs' key names are not their origins; but a cosigner's key, which signs
 * for many logs, needs `origin`.
 */
export function readPolicy(text: string, origin?: string): Policy {
  // The format hasFields no CR, but Windows editors add it.
  const lines = text
    .split(/\r\n?|\n/)
    .map((line, i) => ({ number: i + 1, fields: line.split(/[ \t]+/).filter(Boolean) }));
  const items = lines.filter(({ fields }) => fields.length > 0 && !fields[0].startsWith('#'));
  if (items.length > MAX_LINES) throw invalid(`the policy passes the limit of ${MAX_LINES} lines`);
  if (items.length > 0 && items.every(({ fields }) => fields.length === 1 && fields[0].includes('+'))) {
    const logs = items.map(({ fields }) => ({ key: readVerifierKey(fields[0]), origin }));
    if (origin === undefined && logs.some(({ key }) => key.type === COSIGNATURE)) {
      throw invalid("a cosigner's key signs for many logs, so name the origin too");
    }
    return { logs, witnesses: [], hasQuorum: () => true };
  }
  const reader = new PolicyReader();
  for (const { number, fields } of items) naming(`line ${number} of the policy`, () => reader.readLine(fields));
  const { logs, witnesses, quorum } = reader;
  if (!quorum) throw invalid('the policy hasFields no quorum line; "quorum none" asks for no witnesses');
  return { logs: logs.filter((log) => (origin ?? log.origin) === log.origin), witnesses, hasQuorum: quorum };
}

class PolicyReader {
  readonly logs: Policy['logs'] = [];
  readonly witnesses: Witness[] = [];
  quorum: Requirement | undefined;
  readonly #requirements = new Map<string, Requirement>([['none', () => true]]);
  readonly #groupMembers = new Set(['none']);

  readLine([keyword, ...fields]: string[]): void {
    const hasFields = (least: number, most: number): boolean => fields.length >= least && fields.length <= most;
    if (keyword === 'log' && hasFields(1, 2)) {
      const key = this.#newKey(fields[0], this.logs, false);
      this.logs.push({ key, origin: key.name });
    } else if (keyword === 'witness' && hasFields(2, 3)) {
      const key = this.#newKey(fields[1], this.witnesses, true);
      this.witnesses.push({ key, url: fields[2] });
      this.#define(fields[0], (cosigners) => cosigners.has(key));
    } else if (keyword === 'group' && hasFields(3, MAX_LINES)) {
      this.#group(fields[0], fields[1], fields.slice(2));
    } else if (keyword === 'quorum' && hasFields(1, 1) && !this.quorum) {
      this.quorum = this.#lookUp(fields[0]);
    } else {
      throw invalid(
        'expected "log VKEY [URL]", "witness NAME VKEY [URL]", "group NAME all|any|K MEMBER..." or one "quorum NAME"',
      );
    }
  }

  #newKey(vkey: string, others: { key: NoteKey }[], isWitness: boolean): NoteKey {
    const key = readVerifierKey(vkey);
    if ((key.type === COSIGNATURE) !== isWitness)
      throw invalid(`the key of a ${isWitness ? 'witness must' : 'log must not'} have type 0x04`);
    if (others.some((other) => other.key.publicKey === key.publicKey))
      throw invalid(`the key of ${quote(key.name)} is listed twice`);
    return key;
  }

  #group(name: string, threshold: string, names: string[]): void {
    const needed =
      threshold === 'all' ? names.length : threshold === 'any' ? 1 : /^\d+$/.test(threshold) ? Number(threshold) : 0;
    if (needed < 1 || needed > names.length)
      throw invalid(`expected all, any or 1 to ${names.length}, got ${quote(threshold)}`);
    const members = names.map((member) => {
      if (this.#groupMembers.has(member)) throw invalid(`${quote(member)} cannot be a member, or is one already`);
      this.#groupMembers.add(member);
      return this.#lookUp(member);
    });
    this.#define(name, (cosigners) => members.filter((isMet) => isMet(cosigners)).length >= needed);
  }

  #define(name: string, requirement: Requirement): void {
    if (this.#requirements.has(name)) throw invalid(`the name ${quote(name)} is taken`);
    this.#requirements.set(name, requirement);
  }

  #lookUp(name: string): Requirement {
    const requirement = this.#requirements.get(name);
    if (!requirement) throw invalid(`${quote(name)} is not defined on an earlier line`);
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
  if (keys.length === 0)
    throw new VerificationError('origin', `no trusted key is for the origin ${quote(checkpoint.origin)}`);
  if (signaturesBy(keys, note).size === 0)
    throw new VerificationError('key', 'no trusted key of the log signed the checkpoint');
  const cosigners = new Set(
    signaturesBy(
      policy.witnesses.map(({ key }) => key),
      note,
    ).keys(),
  );
  const witnesses = [...cosigners].map(({ name }) => name);
  if (!policy.hasQuorum(cosigners)) {
    throw new VerificationError(
      'quorum',
      `the cosigners (${witnesses.join(', ') || 'none'}) do not make the policy's quorum`,
    );
  }
  return { ...checkpoint, note: signed, witnesses };
}
