import type { Command } from 'commander';
import { decodeUtf8 } from '../../formats/json/text.js';
import { type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, jsonOption } from '../options.js';

export function defineGet(program: Command, io: Io): void {
  addConnectionFlagsWithDefault(program.command('get'), io)
    .summary('print the entry at an index, after verifying it')
    .description('fetch an entry, verify that the log holds it, and print the bytes that were hashed')
    .argument('<leaf>', 'an index, or a leaf hash in hex')
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering get 42 --url https://log.example.com --keys keys.json'))
    .action(async (leaf: string, flags: ConnectionFlags) => {
      const client = await connect(io, flags);
      const proof = await client.inclusionProof(leaf);
      await io.printSigned(`${decodeUtf8(await client.entry(proof.leafIndex))}\n`);
      noteWhatWasTrusted(io, flags, proof);
    });
}
