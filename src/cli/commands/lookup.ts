import { type Command, Option } from 'commander';
import { DEFAULT_MAX_AGE } from '../../client/lookups.js';
import { printable, TreeringError } from '../../errors.js';
import { toBase64, toHex } from '../../formats/hcs27/encoding.js';
import { LOOKUP_PAGE, type LookupEntry } from '../../formats/rules/lookup.js';
import { readQuestion } from '../../formats/rules/question.js';
import { bytesOf } from '../../io/input.js';
import { describeLookup } from '../../verify/describe.js';
import type { KeyHistory } from '../../verify/lookup.js';
import { readOwnerKeys } from '../../verify/owner.js';
import { type ConnectionFlags, connect, noteWhatWasTrusted } from '../connection-flags.js';
import { type DescribeSigner, signersAmong, signersByRules } from '../entry-signers.js';
import { EXIT } from '../exit.js';
import { hashFiles } from '../file-entries.js';
import type { Io } from '../io.js';
import { addConnectionFlagsWithDefault } from '../local-log.js';
import { example, numberFrom, repeatable } from '../options.js';

/** Past this many bytes of entries and paths, an answer goes on in further lines, each of a size that `verify` reads. */
const LINE_BYTES = 16 * 1024 * 1024;

interface LookupFlags extends ConnectionFlags {
  file?: string[];
  latest?: boolean;
  owner?: string;
  expect?: 'present' | 'absent';
  maxAge: number;
  json?: boolean;
}

export function defineLookup(program: Command, io: Io): void {
  addConnectionFlagsWithDefault(program.command('lookup'), io)
    .summary('find entries by name, or prove that there are none')
    .description('print the entries in which a field has a value, with proof that there are no others')
    .argument('[field=value...]', "such as /name=left-pad; give one for each field of one of the log's indexes")
    .option('--file <file>', "add the condition that /digest/sha256 is this file's SHA-256", repeatable)
    .option('--latest', 'print only the newest entry')
    .option('--owner <file>', 'exit with 1 unless each entry shown is signed with this public JWK, or one of a JWKS')
    .addOption(
      new Option('--expect <outcome>', 'exit with 1 unless this is the outcome').choices(['present', 'absent']),
    )
    .option(
      '--max-age <seconds>',
      'refuse an answer that is older than this; 0 takes any',
      numberFrom(0, 1e10),
      DEFAULT_MAX_AGE,
    )
    .option('--json', 'print the answer, which "treering verify --where" checks offline')
    .addHelpText('after', '\nThe exit code is 0 both if entries are found and if they are proved absent.')
    .addHelpText('after', example('treering lookup /name=left-pad --url https://log.example.com --keys keys.json'))
    .action(lookup.bind(null, io));
}

async function lookup(io: Io, conditions: string[], flags: LookupFlags): Promise<void> {
  if (conditions.length === 0 && !flags.file)
    throw new TreeringError('invalid_argument', 'give a condition such as /name=left-pad, or a --file');
  if (flags.file && flags.file.length > 1)
    throw new TreeringError('invalid_argument', 'a lookup asks about one --file; run it once for each');
  const [file] = (await hashFiles(io, flags)) ?? [];
  const question = readQuestion([...(file?.conditions ?? []), ...conditions]);
  const keys = flags.owner === undefined ? undefined : readOwnerKeys(await bytesOf(io.input(flags.owner)));
  const client = await connect(io, flags);
  const { history, pages } = await client.lookupPages(question, flags);
  const signerOf = keys || history.count === 0n ? signersAmong(io, keys ?? []) : await signersByRules(io, client);
  const verdict = history.verdictOn(question, []);
  const summary = describeLookup(verdict, flags.latest ? 1 : Number(history.count));
  if (flags.json) {
    await printAnswer(io, history, pages, signerOf);
    io.note(summary);
  } else {
    await io.print(summary);
    for await (const page of pages) {
      for (const shown of page) {
        const signer = await signerOf(shown);
        await io.print(`entry ${shown.leafIndex}${signer ? ` (${signer})` : ''}: ${JSON.stringify(shown.entry)}`);
      }
    }
  }
  noteWhatWasTrusted(io, flags, { rootSignature: history.proved.proof.signature });
  if (flags.expect === undefined || verdict.found === (flags.expect === 'present')) return;
  io.note(`FAILED: expected ${flags.expect}, and the log proves the opposite.`);
  io.exitCode = EXIT.failed;
}

/** The answer has a fixed format, so who signed each entry goes to stderr. */
async function printAnswer(
  io: Io,
  history: KeyHistory,
  pages: AsyncIterable<LookupEntry[]>,
  signerOf: DescribeSigner,
): Promise<void> {
  let entries: LookupEntry[] = [];
  let bytes = 0;
  let isFirstLine = true;
  const printLine = async (): Promise<void> => {
    const page = { type: LOOKUP_PAGE, key: toHex(history.key), entries, earlier: toBase64(history.earlier) };
    await io.printJson(isFirstLine ? history.answerWith(entries) : page);
    [entries, bytes, isFirstLine] = [[], 0, false];
  };
  for await (const page of pages) {
    entries.push(...page);
    for (const shown of page) {
      const signer = await signerOf(shown);
      if (signer) io.note(`entry ${shown.leafIndex}: ${signer}`);
    }
    // `print` escapes some characters, which can make a line several times as long.
    bytes += Buffer.byteLength(printable(JSON.stringify(page)));
    if (bytes > LINE_BYTES) await printLine();
  }
  if (isFirstLine || entries.length > 0) await printLine();
}
