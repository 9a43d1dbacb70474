import type { Command } from 'commander';
import { about, TreeringError, VerificationError } from '../../formats/errors.js';
import { parseJson } from '../../formats/json/parse.js';
import { decodeUtf8 } from '../../formats/json/text.js';
import { verifyAny } from '../../verify/recognise.js';
import { Trust } from '../../verify/trust.js';
import { EXIT } from '../exit.js';
import { entriesOf, nameOf, recordsOf } from '../input.js';
import { example, jsonOption, readKeysFile } from '../options.js';
import { note, print, printJson } from '../output.js';
import { describeVerdict } from '../verdict.js';

interface VerifyFlags {
  keys?: string;
  root?: string;
  size?: string;
  entry?: string;
  origin?: string;
  json?: boolean;
}

export function defineVerify(program: Command): void {
  program
    .command('verify')
    .description('check proofs offline, against keys or a root that you trust')
    .argument('<proof>', 'a file with a proof, or with one a line; "-" is standard input')
    .option('--keys <jwks>', "a file with the log's public keys")
    .option('--root <hash>', 'a root in hex, base64 or base64url; for a consistency proof, the old root')
    .option('--size <size>', 'the size of the tree that has that root')
    .option('--entry <file>', 'the entry that the proof must be of; for several proofs, their entries in order')
    .option('--origin <fqdn>', 'the origin that the signed head must name')
    .addOption(jsonOption())
    .addHelpText('after', example('treering verify proof.json --keys keys.json --entry entry.json'))
    .action(verify);
}

async function verify(file: string, flags: VerifyFlags): Promise<void> {
  const { root, size, origin } = flags;
  const keys = flags.keys === undefined ? undefined : await readKeysFile(flags.keys);
  const trust = await Trust.from({ keys, root, size, origin }).catch((error) => {
    if (keys === undefined && root === undefined) error.message += ' (--keys or --root)';
    throw error;
  });
  const entries = flags.entry === undefined ? undefined : entriesOf(flags.entry);
  const mismatch = (more: string): TreeringError => new TreeringError('invalid_argument', `there are more ${more}`);

  let position = 0;
  for await (const { items } of recordsOf(file, (record) =>
    parseJson(decodeUtf8(record.utf8, record), { start: record }),
  )) {
    for (const proof of items) {
      const subject = `${nameOf(file)}${position++ > 0 || items.length > 1 ? `, proof ${position}` : ''}`;
      const entry = await entries?.next();
      if (entry?.done) throw mismatch(`proofs in ${nameOf(file)} than entries in ${flags.entry}`);
      try {
        const verdict = await verifyAny(proof, trust, entry?.value);
        await (flags.json ? printJson({ verified: true, ...verdict }) : print(describeVerdict(verdict, flags)));
      } catch (error) {
        if (!(error instanceof VerificationError)) throw about(subject, error);
        process.exitCode = EXIT.failed;
        note(`FAILED at step "${error.step}": ${subject}: ${error.message}`);
        if (flags.json) await printJson({ verified: false, step: error.step, detail: error.message });
      }
    }
  }
  if (entries && !(await entries.next()).done)
    throw mismatch(`entries in ${flags.entry} than proofs in ${nameOf(file)}`);
}
