// node fill.mjs FOLDER SIZE
// Grows a log to at least SIZE entries of the form {"n":INDEX}, without a server. It goes on where an earlier call ended.
import { openLog } from '../../dist/index.js';

const BATCH = 16_000;
const REPORT_MS = 30_000;

const [data, size] = [process.argv[2], Number(process.argv[3])];
// The entries are distinct, so the search for duplicates would only take time.
const log = await openLog({ data, keepsDuplicates: true });
const report = setInterval(() => console.error(`${data} has ${log.size} of ${size} entries`), REPORT_MS);
let next = log.size;

async function writer() {
  while (next < size)
    await log.submit(Array.from({ length: Math.min(BATCH, size - next) }, () => Buffer.from(`{"n":${next++}}`)));
}

await Promise.all([writer(), writer()]);
clearInterval(report);
await log.close();
