import { accessSync, constants, existsSync, mkdirSync, statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, resolve } from 'node:path';
import { messageOf, TreeringError } from '../errors.js';

/** Makes a folder if it is missing, and throws unless this process can write in it. */
export function makeWritableFolder(path: string, mode?: number): void {
  const folder = resolve(path);
  try {
    mkdirSync(folder, { recursive: true, mode });
  } catch (error) {
    let parent = dirname(folder);
    while (!existsSync(parent)) parent = dirname(parent);
    throw unwritable(`cannot create the folder ${folder}`, parent, error);
  }
  expectWritable(folder);
}

/** Throws unless this process can write to each of these files and folders. Those that do not exist are passed over. */
export function expectWritable(...paths: string[]): void {
  for (const path of paths.filter(existsSync)) {
    const isFolder = statSync(path).isDirectory();
    try {
      accessSync(path, constants.R_OK | constants.W_OK | (isFolder ? constants.X_OK : 0));
    } catch (error) {
      throw unwritable(`cannot write to the ${isFolder ? 'folder' : 'file'} ${path}`, path, error);
    }
  }
}

/** `obstacle` is the existing file or folder whose permissions would have to change. */
function unwritable(what: string, obstacle: string, cause: unknown): TreeringError {
  const { code } = cause as NodeJS.ErrnoException;
  const { uid, mode } = statSync(obstacle);
  const reason =
    code === 'EACCES' || code === 'EPERM'
      ? `Treering runs as ${currentUser()}, who needs write access to ${obstacle}. That belongs to uid ${uid}, with mode ${(mode & 0o777).toString(8)}. Change its owner or mode, or run Treering as its owner`
      : code === 'EROFS'
        ? `${obstacle} is on a read-only file system, and ${currentUser()} needs to write there`
        : messageOf(cause);
  return new TreeringError('cannot_open', `${what}: ${reason}`, { cause });
}

function currentUser(): string {
  try {
    const { username, uid } = userInfo();
    return `the user ${username} (uid ${uid})`;
  } catch {
    // A container often runs under a uid that has no entry in /etc/passwd.
    return `the user with uid ${process.getuid?.()}`;
  }
}
