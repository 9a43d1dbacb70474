// npm run bench -- [GROUP...] [--seconds 5] [--rounds 3] [--scale 1] [--chart FILE] [--keep FOLDER]
// Needs Linux and wrk; the tessera group needs Go. --scale shrinks the logs of the two lookup groups, signed and large.
// The large group runs only if it is named. --keep names a folder in which it leaves its logs for the next run.
// The table goes to stdout.
import { cpus, totalmem } from 'node:os';
import { positionals } from './measure.js';
import { audit } from './rows/audit.js';
import { batch } from './rows/batch.js';
import { large } from './rows/large.js';
import { lookup, lookupScale } from './rows/lookup.js';
import { postgres } from './rows/postgres.js';
import { proofs } from './rows/proofs.js';
import { readers } from './rows/readers.js';
import { signed } from './rows/signed.js';
import { signer } from './rows/signer.js';
import { stac } from './rows/stac.js';
import { workers } from './rows/workers.js';
import { floors, tessera } from './rows/writes.js';

const GROUPS: Record<string, () => Promise<void>> = {
  floors,
  tessera,
  workers,
  readers,
  proofs,
  lookup,
  'lookup-scale': lookupScale,
  signed,
  signer,
  audit,
  batch,
  stac,
  postgres,
  large,
};

const unknown = positionals.find((name) => !(name in GROUPS));
if (unknown) throw new Error(`there is no group "${unknown}"; there are ${Object.keys(GROUPS).join(', ')}`);
process.on('SIGINT', () => process.exit(130));

console.log(
  `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}\n`,
);
console.log('| Workload | Treering | Beside | Result | Target |\n|---|---|---|---|---|');
const usual = Object.keys(GROUPS).filter((name) => name !== 'large');
for (const name of positionals.length > 0 ? positionals : usual) await GROUPS[name]();
