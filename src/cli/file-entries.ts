// The flags --file and --set, which `add`, `prove`, `verify` and `lookup` share.
import type { Command } from 'commander';
import { type ErrorCode, quote, TreeringError } from '../errors.js';
import { hashInput } from '../io/hash-input.js';
import { SMALL_FILE_BYTES } from '../verify/file.js';
import { HashedFile } from '../verify/hashed-file.js';
import type { Io } from './io.js';
import { repeatable } from './options.js';
import { withProgress } from './progress.js';

/** The refusals of a file's content, none of which applies to its digest. */
const NOT_ENTRIES: ErrorCode[] = [
  'invalid_json',
  'invalid_encoding',
  'duplicate_key',
  'lone_surrogate',
  'number_out_of_range',
  'unsafe_integer',
  'not_an_object',
  'too_deep',
  'entry_too_large',
  'empty_batch',
];

export interface FileFlags {
  file?: string[];
  set?: string[];
}

export function addFileFlags(command: Command, file: string, set: string): Command {
  return command
    .option('--file <file>', `${file}; repeatable`, repeatable)
    .option('--set <name=value>', `with --file: ${set}; repeatable`, repeatable);
}

/** Hashes each file of --file as a stream, byte for byte. Returns undefined if that flag is not given. */
export async function hashFiles(io: Io, { file, set }: FileFlags): Promise<HashedFile[] | undefined> {
  if (!file && set) throw new TreeringError('invalid_argument', '--set goes with --file');
  if (!file) return;
  const fields = readFields(set ?? []);
  return withProgress(io, 'bytes hashed', async (progress) => {
    const hashed: HashedFile[] = [];
    let bytes = 0;
    for (const input of file.map((path) => io.input(path))) {
      const { digest, content } = await hashInput(input, 'sha256', SMALL_FILE_BYTES, (more) => {
        bytes += more;
        progress(bytes);
      });
      hashed.push(new HashedFile(input.name, { sha256: digest, content }, fields));
    }
    return hashed;
  });
}

function readFields(assignments: string[]): Map<string, string> {
  const fields = new Map<string, string>();
  for (const assignment of assignments) {
    const refusal = (problem: string): TreeringError =>
      new TreeringError('invalid_argument', `--set ${quote(assignment)}: ${problem}`);
    const split = assignment.indexOf('=');
    if (split < 1) throw refusal('expected NAME=VALUE, such as name=app');
    const name = assignment.slice(0, split);
    if (name.startsWith('/')) throw refusal('give the name of a member, without the "/" of a condition');
    if (name === 'digest') throw refusal("that member holds the file's digest");
    if (fields.has(name)) throw refusal('that name is set twice');
    fields.set(name, assignment.slice(split + 1));
  }
  return fields;
}

/** Adds the advice to use --file to an error that refuses a file's content, and returns the error. */
export function suggestFileFlag(error: unknown): unknown {
  if (error instanceof TreeringError && NOT_ENTRIES.includes(error.code))
    error.message += '. With --file, a file of any kind and size is logged by its SHA-256';
  return error;
}
