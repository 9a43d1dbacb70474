import type { Command } from 'commander';
import { type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, jsonOption } from '../options.js';

export function defineHead(program: Command, io: Io): void {
  addConnectionFlagsWithDefault(program.command('head'), io)
    .description("print a log's latest signed head, after verifying it")
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering head --url https://log.example.com --keys keys.json > head.json'))
    .action(async (flags: ConnectionFlags) => {
      const head = await (await connect(io, flags)).head();
      await io.printJson(head);
      noteWhatWasTrusted(io, flags, head);
    });
}
