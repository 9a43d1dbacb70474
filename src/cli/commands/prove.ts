import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { about, quote, TreeringError } from '../../formats/errors.js';
import { toHex } from '../../formats/hcs27/encoding.js';
import { hashLeaf } from '../../formats/merkle/hash.js';
import { entriesOf, nameOf } from '../input.js';
import { type ConnectionFlags, connect, example, jsonOption, noteUnpinned, withConnection } from '../options.js';
import { printJson } from '../output.js';

interface ProveFlags extends ConnectionFlags {
  from?: string;
  size?: string;
}

export function defineProve(program: Command): void {
  withConnection(program.command('prove'))
    .description('fetch a proof from a log, verify it and print it')
    .argument('[leaf]', 'an index, a leaf hash in hex, or a file of entries; with --from, the new size')
    .option('--from <size>', 'prove instead that the log extends its tree of this size')
    .option('--size <size>', 'prove against the tree of this size (default: the latest)')
    .addOption(jsonOption().hideHelp())
    .addHelpText(
      'after',
      example(
        'treering prove entry.json --url http://127.0.0.1:8027 > proof.json',
        'treering prove --from 100 --url http://127.0.0.1:8027',
      ),
    )
    .action(prove);
}

async function prove(leaf: string | undefined, flags: ProveFlags): Promise<void> {
  const client = await connect(flags);
  if (flags.from !== undefined) {
    if (leaf !== undefined && flags.size !== undefined)
      throw new TreeringError('invalid_argument', 'give the new size only once');
    await printJson(await client.consistencyProof(flags.from, flags.size ?? leaf));
  } else if (leaf === undefined) {
    throw new TreeringError(
      'invalid_argument',
      'name an index, a leaf hash or a file, or give --from for a consistency proof',
    );
  } else {
    for await (const { name, subject } of leavesNamedBy(leaf)) {
      await printJson(
        await client.inclusionProof(name, flags.size).catch((error) => Promise.reject(about(subject, error))),
      );
    }
  }
  noteUnpinned(flags);
}

async function* leavesNamedBy(argument: string): AsyncGenerator<{ name: string; subject: string }> {
  if (/^(\d+|[\da-f]{64})$/i.test(argument)) return yield { name: argument, subject: `leaf ${argument}` };
  if (argument !== '-' && !existsSync(argument)) {
    throw new TreeringError(
      'invalid_argument',
      `${quote(argument)} is not an index, a leaf hash of 64 hex digits or a file`,
    );
  }
  let position = 0;
  for await (const entry of entriesOf(argument)) {
    yield { name: toHex(hashLeaf(entry)), subject: `${nameOf(argument)}: entry ${++position}` };
  }
}
