import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { quote, TreeringError } from '../../errors.js';
import { namesIn } from '../../io/files.js';
import { KeyFolder } from '../keys/key-folder.js';

const LOG_NAME = /^[a-z0-9][a-z0-9-]{0,39}$/;

/** The paths of one log's files. */
export class DataFolder {
  readonly path: string;
  readonly database: string;
  readonly lock: string;
  readonly keys: KeyFolder;

  readonly name: string | undefined;
  readonly #root: string;

  /** `path` is the server's data folder. With `name`, this describes the named log in logs/<name> below it. */
  constructor(path: string, name?: string) {
    if (name !== undefined && !LOG_NAME.test(name)) {
      throw new TreeringError(
        'invalid_argument',
        `a log's name must be up to 40 lower-case letters, digits and hyphens, got ${quote(name)}`,
      );
    }
    this.name = name;
    if (typeof path !== 'string' || path === '') throw new TreeringError('invalid_argument', 'name a data folder');
    this.#root = resolve(path);
    this.path = name === undefined ? resolve(path) : resolve(path, 'logs', name);
    this.database = join(this.path, 'log.db');
    this.lock = join(this.path, 'lock');
    this.keys = new KeyFolder(join(this.path, 'keys'));
  }

  /** The logs of a server mostly share an origin, so a verifier would take two with one key for a log that has forked. */
  expectKeyOfNoOtherLog(kid: string): void {
    for (const name of [undefined, ...new DataFolder(this.#root).namedLogs()]) {
      const { keys } = new DataFolder(this.#root, name);
      if (name === this.name || !keys.signerUri(kid)) continue;
      const other = name === undefined ? 'the default log' : `the log "${name}"`;
      throw new TreeringError('invalid_argument', `${other} has the key ${kid} already; each log needs its own`);
    }
  }

  /** Returns the names of the logs in logs/, leaving out any whose creation has not finished. */
  namedLogs(): string[] {
    const logs = join(this.path, 'logs');
    return namesIn(logs).filter(
      (name) => LOG_NAME.test(name) && ['keys', 'log.db'].some((part) => existsSync(join(logs, name, part))),
    );
  }
}
