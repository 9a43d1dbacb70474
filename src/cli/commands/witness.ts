import type { Command } from 'commander';
import { count } from '../../errors.js';
import { readPolicy } from '../../formats/c2sp/policy.js';
import { type Io, whenAborted } from '../io.js';
import { createLogger } from '../logger.js';
import { example, jsonOption, numberFrom } from '../options.js';
import { addPolicyFlags, type PolicyFlags, readPolicyText } from '../policy-flags.js';
import { serverCommand, setting } from '../settings.js';
import { SIGNER_URIS } from '../storage-flags.js';

const PREFIX = 'TREERING_WITNESS';

interface WitnessFlags extends PolicyFlags {
  data: string;
  name?: string;
  signer?: string;
  host: string;
  port: number;
  json?: boolean;
}

export function defineWitness(program: Command, io: Io): void {
  addPolicyFlags(serverCommand(program, 'witness', PREFIX))
    .summary("run a witness, which cosigns other logs' checkpoints")
    .description(
      "run a C2SP witness, which cosigns a log's checkpoint only if it extends the last one; --vkey or --policy names the logs",
    )
    .option('--origin <origin>', "the origin of the one log, if that is not its key's name")
    .addOption(
      setting(
        '--data <dir>',
        "the folder with the witness's key and the checkpoints that it has cosigned",
        PREFIX,
      ).default('./witness'),
    )
    .addOption(
      setting(
        '--name <name>',
        "the witness's name, such as witness.example.com; needed at the first start, and then fixed",
        PREFIX,
      ),
    )
    .addOption(setting('--signer <uri>', `the Ed25519 key, at ${SIGNER_URIS}`, PREFIX))
    .addOption(setting('--host <address>', 'the address to listen on', PREFIX).default('127.0.0.1'))
    .addOption(
      setting('--port <port>', 'the port to listen on; 0 picks a free one', PREFIX)
        .argParser(numberFrom(0, 65_535))
        .default(8028),
    )
    .addOption(jsonOption())
    .addHelpText('after', example('treering witness --name witness.example.com --policy logs.policy'))
    .action(witness.bind(null, io));
}

async function witness(io: Io, flags: WitnessFlags): Promise<void> {
  const stopping = io.stopSignal();
  const { serveWitness } = await import('../../witness/serve.js');
  const text = await readPolicyText(io, flags);
  const logs = text === undefined ? [] : readPolicy(text, flags.origin).logs;
  const { url, verifierKey, close } = await serveWitness({ ...flags, logs, logger: await createLogger(io) });
  const greeting = flags.json
    ? io.printJson({ url, verifierKey })
    : io.print(
        `Witnessing for ${count(logs.length, 'log key')}. The line for a log's policy:`,
        '',
        `  witness NAME ${verifierKey} ${url}`,
      );
  await greeting.then(() => whenAborted(stopping)).finally(close);
}
