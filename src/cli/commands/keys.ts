import { type Command, Option } from 'commander';
import { TreeringError } from '../../errors.js';
import { type Jwks, thumbprint } from '../../formats/hcs27/keys.js';
import { addConnectionFlags, type ConnectionFlags, connect, noteIfOriginIsUnchecked } from '../connection-flags.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { ALGORITHMS, generateOwnerKey, readPublicJwk } from '../owner-keys.js';
import {
  addStorageFlags,
  readKeyFile,
  refuseFlagsOfOtherSource,
  SIGNER_URIS,
  type StorageFlags,
} from '../storage-flags.js';

interface RotateFlags extends StorageFlags {
  key?: string;
  signer?: string;
}

export function defineKeys(program: Command, io: Io): void {
  const keys = program.command('keys').description("export, rotate or revoke a log's keys, or make an owner's");
  // TREERING_URL is often set for other commands, and must not replace the keys of a data folder with a server's word.
  const connection = { needsUrl: false, hasUrlVariable: false };
  addConnectionFlags(addStorageFlags(keys.command('export')), connection)
    .description('print the public keys as a JWKS, from the data folder or, with --url, from a running log')
    .addOption(jsonOption().hideHelp())
    .addHelpText(
      'after',
      example(
        'treering keys export --data ./data > keys.json',
        'treering keys export --url https://log.example.com > keys.json',
        'treering keys export --url https://log.example.com --keys keys.json > new-keys.json',
      ),
    )
    .action(async (flags: StorageFlags & ConnectionFlags, command: Command) => {
      const isRemote = flags.url !== undefined;
      refuseFlagsOfOtherSource(command, isRemote);
      const jwks = await (isRemote ? fetchKeys(io, flags) : readStoredKeys(flags));
      await io.print(...JSON.stringify(jwks, null, 2).split('\n'));
    });
  addStorageFlags(keys.command('rotate'))
    .description('sign from now on with a new key, endorsed by the old one; a running server needs no restart')
    .option('--key <file>', 'your own P-256 private key, in PEM or JWK form (default: a new one)')
    .addOption(new Option('--signer <uri>', `a new P-256 key at ${SIGNER_URIS}`).conflicts('key'))
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example('treering keys rotate --data ./data', 'treering keys rotate --signer hashivault://head'),
    )
    .action((flags: RotateFlags) => rotate(io, flags));
  addStorageFlags(keys.command('revoke'))
    .description('state that a retired key is no longer to be believed at all; this cannot be undone')
    .argument('<kid>', 'the key, as "keys export" names it')
    .addOption(jsonOption())
    .addHelpText('after', example('treering keys revoke NFnqc-hF41JenlFaFj_5boDO2BhmSRHaz0jWjwhs3L8 --data ./data'))
    .action((kid: string, flags: StorageFlags) => revoke(io, kid, flags));
  keys
    .command('generate <file>')
    .description("write an owner's new private key to a file, and print its public JWK for the rules")
    .addOption(new Option('--alg <algorithm>', 'the kind of signature').choices(ALGORITHMS).default('ES256'))
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering keys generate acme.pem > acme.jwk'))
    .action((file: string, { alg }) => io.printJson(generateOwnerKey(file, alg)));
  keys
    .command('public <file>')
    .description("print the public JWK of an owner's key, which may be private or public, in PEM or JWK form")
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering keys public acme.pem > acme.jwk'))
    .action(async (file: string) => io.printJson(await readPublicJwk(io.input(file))));
}

async function rotate(io: Io, flags: RotateFlags): Promise<void> {
  const { rotateStoredKey } = await import('../../log/admin/rotate.js');
  const given = { key: await readKeyFile(io, flags.key), signer: flags.signer };
  const { key, retirement, keyName, keyFile } = await rotateStoredKey(flags, given);
  const advice = keyName
    ? `${keyName} holds it, and the log remembers that.`
    : 'Back up keys/*.pem again, but never the guard.';
  let retired = '';
  if (retirement instanceof TreeringError)
    io.note(`Warning: the old key is not retired yet: ${retirement.message}. A server does that as soon as it signs.`);
  else retired = ` The old key is retired at size ${retirement.treeSize}.`;
  await (flags.json ? io.printJson(key) : io.print(`The log now signs with key ${key.kid}. ${advice}${retired}`));
  if (keyFile) io.note(`The new key is the file ${keyFile.path}, and no signer holds it.`);
  if (keyFile?.isNeededElsewhere)
    io.note('Copy that file to every server with a keys folder of its own. Each answers writes with 503 until then.');
}

async function revoke(io: Io, kid: string, flags: StorageFlags): Promise<void> {
  const { retireKeys } = await import('../../log/admin/retire.js');
  const { revoked } = await retireKeys(flags, { revoke: kid });
  const advice = 'Publish the keys again. "treering prove --renew" replaces the proofs that it signed.';
  await (flags.json ? io.printJson({ revoked }) : io.print(`The key ${kid} is revoked. ${advice}`));
}

async function readStoredKeys(flags: StorageFlags): Promise<Jwks> {
  const { readDurableKeys } = await import('../../log/admin/retire.js');
  const { withStore } = await import('../../log/admin/stored-log.js');
  return { keys: await withStore(flags, 'read', readDurableKeys) };
}

/**
 * Fetches a log's keys, checks that one of them signed its latest head, and shows their fingerprints.
 * With --keys, the result holds only those keys and the ones that they endorse.
 */
async function fetchKeys(io: Io, flags: ConnectionFlags): Promise<Jwks> {
  const client = await connect(io, flags);
  const head = await client.head();
  const jwks = await client.keys();
  // A fingerprint is computed from the key itself, since a server can give any key any kid.
  for (const key of jwks.keys) io.note(`Key fingerprint: ${await thumbprint(key)}`);
  io.note(
    flags.keys === undefined
      ? "These keys are the server's own word. Compare each fingerprint with those that the log's operator publishes."
      : `Each of these keys is in ${flags.keys}, or its endorsements lead back to a key there.`,
  );
  noteIfOriginIsUnchecked(io, flags, head);
  return jwks;
}
