import { randomBytes } from 'node:crypto';
import { type Command, Option } from 'commander';
import type { TokenLimits } from '../../log/records/tokens.js';
import { readExpiry } from '../expiry.js';
import type { Io } from '../io.js';
import { example, jsonOption, repeatable } from '../options.js';
import { addStorageFlags, type StorageFlags } from '../storage-flags.js';

export function defineTokens(program: Command, io: Io): void {
  const tokens = program
    .command('tokens')
    .summary('create, list and revoke the tokens that allow writes')
    .description('create, list and revoke the tokens that allow writes; a running server needs no restart');
  const subcommand = (usage: string, description: string, call: string): Command =>
    addStorageFlags(tokens.command(usage))
      .description(description)
      .addOption(jsonOption())
      .addHelpText('after', example(call));

  subcommand(
    'create [name]',
    'make a token and print it; it is never shown again',
    "treering tokens create acme-ci --only '/name=@acme/*' --expires 90d",
  )
    .option(
      '--only <field=value>',
      'let the token write only entries with this value, where a final * matches any rest; repeat it to allow more',
      repeatable,
    )
    .addOption(new Option('--read-only', 'let the token read a private log, and write nothing').conflicts('only'))
    .option(
      '--expires <when>',
      'when the token ends: a duration such as 30s, 12h or 90d, or a date such as 2030-01-31 (UTC)',
      readExpiry,
    )
    .action(async (given: string | undefined, flags: StorageFlags & TokenLimits) => {
      const { createToken } = await import('../../log/records/tokens.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const name = given ?? `token-${randomBytes(4).toString('hex')}`;
      const { only, readOnly, expires } = flags;
      const token = await withStore(flags, 'write', (store) => createToken(store, name, { only, readOnly, expires }));
      await (flags.json ? io.printJson({ name, token, only, readOnly, expires }) : io.print(token));
      const limits = describeLimits(flags)
        .map((limit) => `, ${limit}`)
        .join('');
      io.note(`Created the token "${name}"${limits}. It is stored only as a hash, and is not shown again.`);
    });
  subcommand('list', "print each token's name, dates and limits", 'treering tokens list --data ./data').action(
    async (flags: StorageFlags) => {
      const { listTokens } = await import('../../log/records/tokens.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const all = await withStore(flags, 'read', listTokens);
      if (flags.json) return io.printJson(all);
      const width = Math.max(0, ...all.map(({ name }) => name.length));
      await io.print(
        ...all.map(({ name, created, revoked, ...limits }) =>
          [
            name.padEnd(width),
            `created ${created}`,
            ...(revoked ? [`revoked ${revoked}`] : []),
            ...describeLimits(limits),
          ].join('  '),
        ),
      );
    },
  );
  subcommand(
    'revoke <name>',
    'revoke a token, so that the server refuses it from now on',
    'treering tokens revoke ci --data ./data',
  ).action(async (name: string, flags: StorageFlags) => {
    const { revokeToken } = await import('../../log/records/tokens.js');
    const { withStore } = await import('../../log/admin/stored-log.js');
    await withStore(flags, 'write', (store) => revokeToken(store, name));
    await (flags.json ? io.printJson({ name, revoked: true }) : io.print(`Revoked the token "${name}".`));
  });
}

function describeLimits({ only, readOnly, expires }: TokenLimits): string[] {
  const limits: string[] = [];
  if (expires) limits.push(`${Date.parse(expires) <= Date.now() ? 'expired' : 'expires'} ${expires}`);
  if (readOnly) limits.push('read-only');
  if (only) limits.push(`only ${only.join(' or ')}`);
  return limits;
}
