import type { Command } from 'commander';
import { about, TreeringError, VerificationError } from '../../formats/errors.js';
import { verifyAny } from '../../verify/recognise.js';
import { Trust } from '../../verify/trust.js';
import { EXIT } from '../exit.js';
import { entriesOf, nameOf, readSmallFile } from '../input.js';
import { example, jsonOption, readKeysFile } from '../options.js';
import { note, print, printJson } from '../output.js';
import { type PolicyFlags, policyText, withPolicy } from '../policy.js';
import { proofsOf } from '../proof-file.js';
import { describeVerdict } from '../verdict.js';

interface VerifyFlags extends PolicyFlags {
  leaf?: string;
  keys?: string;
  root?: string;
  size?: string;
  entry?: string;
  origin?: string;
  json?: boolean;
}

export function defineVerify(program: Command): void {
  withPolicy(program.command('verify'))
    .description('check proofs offline, against keys or a root that you trust')
    .argument('<proof>', 'a file with a proof, or with one a line; "-" is standard input')
    .option('--keys <jwks>', "a file with the log's public keys")
    .option('--root <hash>', 'a root in hex, base64 or base64url; for a consistency proof, the old root')
    .option('--size <size>', 'the size of the tree that has that root')
    .option('--entry <file>', 'the entry that the proof must be of; for several proofs, their entries in order')
    .option('--leaf <file>', 'in place of --entry, for a log that is not JSON: the exact bytes of the leaf')
    .option('--origin <fqdn>', 'the origin that the signed head must name')
    .addOption(jsonOption())
    .addHelpText('after', example('treering verify proof.json --keys keys.json --entry entry.json'))
    .action(verify);
}

async function verify(file: string, flags: VerifyFlags): Promise<void> {
  const { root, size, origin } = flags;
  const keys = flags.keys === undefined ? undefined : await readKeysFile(flags.keys);
  const policy = await policyText(flags);
  const leaf = flags.leaf === undefined ? undefined : await readSmallFile(flags.leaf);
  const trust = await Trust.from({ keys, policy, root, size, origin }).catch((error) => {
    if ((keys ?? policy ?? root) === undefined) error.message += ' (--keys, --policy or --root)';
    throw error;
  });
  const entries = flags.entry === undefined ? undefined : entriesOf(flags.entry);
  const mismatch = (more: string): TreeringError => new TreeringError('invalid_argument', `there are more ${more}`);

  let position = 0;
  for await (const items of proofsOf(file)) {
    for (const proof of items) {
      const subject = `${nameOf(file)}${position++ > 0 || items.length > 1 ? `, proof ${position}` : ''}`;
      const entry = await entries?.next();
      if (entry?.done) throw mismatch(`proofs in ${nameOf(file)} than entries in ${flags.entry}`);
      try {
        const verdict = await verifyAny(proof, trust, { entry: entry?.value, leaf });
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
