import { TreeringError, VerificationError, type VerificationStep } from '../errors.js';
import type { Head } from '../formats/hcs27/proofs.js';
import type { ForkEvidence } from '../verify/fork.js';
import type { RollbackEvidence } from '../verify/rollback.js';
import type { SuccessorsEvidence } from '../verify/successors.js';

// Each list has the most serious status first. docs/monitoring.md says what each one means.
const ALARMS = ['fork', 'two-successors', 'false-index', 'invalid', 'rollback', 'withheld', 'stale'] as const;
const STATUSES = [...ALARMS, 'lagging', 'unproven', 'unreachable', 'ok'] as const;

export type Status = (typeof STATUSES)[number];

/** The result of one look at a log. The monitor prints it, and sends it to the webhook, as it is. */
export interface Finding {
  event: Status;
  detail: string;
  head?: Head;
  /** For `invalid`: the check that failed. */
  step?: VerificationStep;
  /** For `invalid`: a head that a retired key signed beyond its bound, which shows that somebody still uses the key. */
  refusedHead?: Head;
  /** For `unreachable`: present if the log refused the token. */
  code?: 'unauthorized';
  /** How long the trouble has lasted, over all runs. */
  seconds?: number;
  /** What could not be checked. */
  warnings?: string[];
  evidence?: ForkEvidence | RollbackEvidence | SuccessorsEvidence;
  evidenceFile?: string;
}

export function isAlarm(status: Status): boolean {
  return (ALARMS as readonly Status[]).includes(status);
}

/** Whether the status is for good: nothing that the log shows later can end it. */
export function isFinal(status: Status | undefined): boolean {
  return status === 'fork' || status === 'two-successors';
}

/** The most serious of the findings, with the warnings of them all. */
export function worstOf(first: Finding, ...others: (Finding | undefined)[]): Finding {
  const findings = [first, ...others.filter((finding) => finding !== undefined)];
  const [worst] = findings.toSorted((a, b) => STATUSES.indexOf(a.event) - STATUSES.indexOf(b.event));
  const warnings = findings.flatMap((finding) => finding.warnings ?? []);
  return { ...worst, head: worst.head ?? first.head, ...(warnings.length > 0 && { warnings }) };
}

/** The finding for a head, a checkpoint or an entry that fails a check. */
export function invalid(what: string, { step, message }: VerificationError): Finding {
  return { event: 'invalid', detail: `${what} fails at step "${step}": ${message}`, step };
}

/** The error with which a command that runs once ends on this finding. */
export function errorOf({ event, detail, code, step = 'consistency' }: Finding): TreeringError {
  if (isAlarm(event)) return new VerificationError(step, event === 'invalid' ? detail : `${event}: ${detail}`);
  return new TreeringError(code ?? (event === 'unreachable' ? event : 'pending'), detail);
}

/** The log has given all that was asked of it, and the audit still cannot judge. That never turns into an alarm. */
export class Undecided extends TreeringError {
  constructor(message: string) {
    super('pending', message);
  }
}
