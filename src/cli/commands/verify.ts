import type { Command } from 'commander';
import { about, naming, TreeringError, VerificationError } from '../../errors.js';
import { canonicalEntry } from '../../formats/json/entry.js';
import { readJson } from '../../formats/json/parse.js';
import { LOOKUP_PAGE } from '../../formats/rules/lookup.js';
import { bytesOf, jsonOf, recordTextsOf } from '../../io/input.js';
import { describeOwnerCheck, describeVerdict } from '../../verify/describe.js';
import { ENTRY_RUN } from '../../verify/false-index.js';
import { withFile } from '../../verify/hashed-file.js';
import { ProofRecords, proofsListedIn } from '../../verify/lists.js';
import { readOwnerKeys } from '../../verify/owner.js';
import { verifyAny } from '../../verify/recognise.js';
import { Trust, UnfitTrustError } from '../../verify/trust.js';
import { readJwks } from '../connection-flags.js';
import { EXIT } from '../exit.js';
import { addFileFlags, type FileFlags, hashFiles, suggestFileFlag } from '../file-entries.js';
import type { Io } from '../io.js';
import { example, jsonOption, repeatable } from '../options.js';
import { addPolicyFlags, type PolicyFlags, readPolicyText } from '../policy-flags.js';
import { proofsOf } from '../proof-file.js';

interface VerifyFlags extends PolicyFlags, FileFlags {
  leaf?: string;
  seal?: string;
  header?: string;
  keys?: string;
  root?: string;
  size?: string;
  entry?: string;
  where?: string[];
  owner?: string;
  origin?: string;
  json?: boolean;
}

export function defineVerify(program: Command, io: Io): void {
  addFileFlags(
    addPolicyFlags(program.command('verify')),
    'the file whose SHA-256 the entry or the batch must hold; one for each proof, in order',
    'a string member that the entry must have',
  )
    .description('check proofs offline, against keys or a root that you trust')
    .argument('<proof>', 'a file with one proof, or with one on each line; "-" is standard input')
    .option('--keys <file>', "the log's public keys, as a JWKS or PEM")
    .option(
      '--root <hash>',
      'a root that you trust, in hex, base64 or base64url; for a consistency proof, the old root',
    )
    .option('--size <size>', 'the size of the tree that has the root of --root')
    .option('--entry <file>', 'the entry that the proof must be of; for several proofs, their entries in order')
    .option(
      '--leaf <file>',
      'in place of --entry: the exact bytes of a leaf that is not JSON, or of a timestamped file',
    )
    .option('--where <condition>', 'for the answer to a lookup: a condition that was asked; repeatable', repeatable)
    .option('--owner <file>', "an owner's public JWK, or a JWKS, with which the entry must be signed")
    .option('--seal <file>', 'for a proof without a signature: the seal that ties its root to a log')
    .option('--header <hex>', 'for an .ots file: the header of the Bitcoin block')
    .option('--origin <origin>', 'refuse a signed head or a checkpoint that names another origin')
    .addOption(jsonOption())
    .addHelpText(
      'after',
      example(
        'treering verify proof.json --keys keys.json --entry entry.json',
        'treering verify proof.json --keys keys.json --file app.tgz',
      ),
    )
    .action(verify.bind(null, io));
}

async function verify(io: Io, file: string, flags: VerifyFlags): Promise<void> {
  const { root, size, header, origin, where } = flags;
  const seal = flags.seal === undefined ? undefined : ((await jsonOf(io.input(flags.seal))) as object);
  const keys = flags.keys === undefined ? undefined : await readJwks(io.input(flags.keys));
  const policy = await readPolicyText(io, flags);
  const leaf = flags.leaf === undefined ? undefined : await bytesOf(io.input(flags.leaf));
  const trust = await Trust.from({ keys, policy, root, size, header, origin }).catch((error) => {
    if ((keys ?? policy ?? root ?? header) === undefined) error.message += ' (--keys, --policy or --root)';
    throw error;
  });
  const owner = flags.owner === undefined ? undefined : await bytesOf(io.input(flags.owner));
  if (owner) readOwnerKeys(owner);
  const entries = flags.entry === undefined ? undefined : recordTextsOf(io.input(flags.entry));
  const files = (await hashFiles(io, flags))?.values();
  const mismatch = (more: string): TreeringError => new TreeringError('invalid_argument', `there are more ${more}`);

  const input = io.input(file);
  let isList = false;
  async function* eachRecord(): AsyncGenerator<unknown> {
    for await (const values of proofsOf(input)) {
      const items = values.flatMap((value) => naming(input.name, () => proofsListedIn(value)) ?? [value]);
      isList ||= items.length > 1;
      yield* items;
    }
  }
  const records = new ProofRecords(eachRecord());
  for (let position = 1, proof = await records.next(); !proof.done; position++, proof = await records.next()) {
    const subject = `${input.name}${position > 1 || isList ? `, proof ${position}` : ''}`;
    const entry = await entries?.next().catch((error) => Promise.reject(suggestFileFlag(error)));
    if (entry?.done) throw mismatch(`proofs in ${input.name} than entries in ${flags.entry}`);
    const hashed = files?.next();
    if (hashed?.done) throw mismatch(`proofs in ${input.name} than files; give a --file for each, in order`);
    try {
      const given = { entry: entry?.value, leaf, seal, where, owner };
      const asked = hashed ? withFile(given, hashed.value, proof.value) : given;
      const verdict = await verifyAny(proof.value, trust, asked, records.following);
      if (hashed && verdict.kind === 'lookup' && !verdict.found)
        throw new VerificationError('entry', `the answer proves that no entry has the SHA-256 of ${hashed.value.name}`);
      const logged = hashed && asked.entry && readJson(canonicalEntry(asked.entry));
      if (flags.json) await io.printJson({ verified: true, ...verdict, ...(logged ? { entry: logged } : {}) });
      else {
        await io.print(describeVerdict(verdict, { ...flags, entry: asked.entry, fileName: hashed?.value.name }));
        const signer = describeOwnerCheck(verdict);
        if (signer) await io.print(signer);
        if (logged) await io.print(`The entry holds the SHA-256 of ${hashed.value.name}: ${JSON.stringify(logged)}`);
      }
    } catch (error) {
      if (error instanceof UnfitTrustError)
        throw new TreeringError('invalid_argument', `${subject}: ${error.message} (${error.flag})`);
      if (!(error instanceof VerificationError)) throw about(subject, error);
      io.exitCode = EXIT.failed;
      io.note(`FAILED at step "${error.step}": ${subject}${hashed ? ` (${hashed.value.name})` : ''}: ${error.message}`);
      if (flags.json) await io.printJson({ verified: false, step: error.step, detail: error.message });
      // The records that continue a false proof fail with it.
      while ((await records.following(LOOKUP_PAGE)) ?? (await records.following(ENTRY_RUN)));
    }
  }
  if (entries && !(await entries.next()).done) throw mismatch(`entries in ${flags.entry} than proofs in ${input.name}`);
  if (files && !files.next().done) throw mismatch(`files than proofs in ${input.name}`);
}
