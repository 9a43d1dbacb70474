import type { Command } from 'commander';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { addStorageFlags, readKeyFile, type StorageFlags } from '../storage-flags.js';

export function defineKeys(program: Command, io: Io): void {
  const keys = program.command('keys').description("export or rotate a log's keys");
  addStorageFlags(keys.command('export'))
    .description('print the public keys as a JWKS, for those who verify')
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering keys export --data ./data > keys.json'))
    .action(async (flags: StorageFlags) => {
      const { readRecords } = await import('../../log/records/records.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const { keys } = await withStore(flags, 'read', readRecords);
      await io.print(...JSON.stringify({ keys }, null, 2).split('\n'));
    });
  addStorageFlags(keys.command('rotate'))
    .description('sign from now on with a new key, endorsed by the old one; a running server follows')
    .option('--key <file>', 'your own P-256 private key, in PEM or JWK form (default: a new one)')
    .addOption(jsonOption())
    .addHelpText('after', example('treering keys rotate --data ./data'))
    .action(async (flags: StorageFlags & { key?: string }) => {
      const { rotateKey } = await import('../../log/keys/rotate.js');
      const { withStore } = await import('../../log/admin/stored-log.js');
      const own = await readKeyFile(io, flags.key);
      const key = await withStore(flags, 'write', (store, folder) => rotateKey(store, folder.keys, own));
      await (flags.json
        ? io.printJson(key)
        : io.print(`The log now signs with key ${key.kid}. Back up keys/*.pem again, but never the guard.`));
    });
}
