import { TreeringError } from '../errors.js';

/** Stored data does not match what the log signed. */
export function damaged(what: string): TreeringError {
  return new TreeringError(
    'damaged',
    `the log's stored data is damaged: ${what}; its operator should run "treering check"`,
  );
}
