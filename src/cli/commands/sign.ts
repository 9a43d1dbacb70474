import type { Command } from 'commander';
import { about } from '../../errors.js';
import { decodeUtf8 } from '../../formats/json/text.js';
import { entriesOf } from '../../io/input.js';
import type { Io } from '../io.js';
import { example, jsonOption } from '../options.js';
import { readEntrySigner } from '../owner-keys.js';

export function defineSign(program: Command, io: Io): void {
  program
    .command('sign')
    .description("sign entries with an owner's key, offline, and print them")
    .argument(
      '<files...>',
      'files that each hold a JSON object, an array of objects or JSON Lines; "-" is standard input',
    )
    .requiredOption('--key <file>', "the owner's private key, of P-256 or Ed25519, in PEM or JWK form")
    .addOption(jsonOption().hideHelp())
    .addHelpText('after', example('treering sign release.json --key acme.pem > signed.json'))
    .action(sign.bind(null, io));
}

async function sign(io: Io, files: string[], flags: { key: string }): Promise<void> {
  const signer = await readEntrySigner(io.input(flags.key));
  for (const input of files.map((file) => io.input(file))) {
    let position = 0;
    for await (const entry of entriesOf(input)) {
      const subject = `${input.name}: entry ${++position}`;
      await io.print(decodeUtf8(await signer.sign(entry).catch((error) => Promise.reject(about(subject, error)))));
    }
  }
}
