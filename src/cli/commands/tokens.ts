import { randomBytes } from 'node:crypto';
import type { Command } from 'commander';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineTokens(program: Command, io: Io): void {
  const tokens = program.command('tokens').description('create, list and revoke tokens; a running server follows');
  const subcommand = (usage: string, description: string, call: string): Command =>
    addStorageFlags(tokens.command(usage))
      .description(description)
      .addOption(jsonOption())
      .addHelpText('after', example(call));

  subcommand('create [name]', 'make a token and print it, once', 'treering tokens create ci --data ./data').action(
    async (given: string | undefined, flags: StorageFlags) => {
      const { createToken } = await import('../../log/records/tokens.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const name = given ?? `token-${randomBytes(4).toString('hex')}`;
      const token = await withStore(flags, 'write', (store) => createToken(store, name));
      await (flags.json ? io.printJson({ name, token }) : io.print(token));
      io.note(`Created the token "${name}". It is stored only as a hash, and is not shown again.`);
    },
  );
  subcommand('list', "print each token's name and dates", 'treering tokens list --data ./data').action(
    async (flags: StorageFlags) => {
      const { listTokens } = await import('../../log/records/tokens.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const all = await withStore(flags, 'read', listTokens);
      if (flags.json) return io.printJson(all);
      const width = Math.max(0, ...all.map(({ name }) => name.length));
      await io.print(
        ...all.map(
          ({ name, created, revoked }) =>
            `${name.padEnd(width)}  created ${created}${revoked ? `  revoked ${revoked}` : ''}`,
        ),
      );
    },
  );
  subcommand('revoke <name>', 'end a token', 'treering tokens revoke ci --data ./data').action(
    async (name: string, flags: StorageFlags) => {
      const { revokeToken } = await import('../../log/records/tokens.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      await withStore(flags, 'write', (store) => revokeToken(store, name));
      await (flags.json ? io.printJson({ name, revoked: true }) : io.print(`Revoked the token "${name}".`));
    },
  );
}
