// What workers gain under load, and what they cost a lone client and a client that connects for each write.
import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { releaseFolder } from '../../release.js';
import { entryText } from '../entry.js';
import { alternate, describe, figure, median, report, SECONDS, sample, WARM_UP_SECONDS } from '../measure.js';
import { launch, scratchFolder, startTreering, TOKEN, using } from '../servers.js';
import { wrk } from '../wrk.js';

const SINGLE = { mode: 'single' } as const;
const WRITERS = 256;
const NEWCOMERS = 16;

interface Timed {
  rate: number;
  p50: number;
}

export async function workers(): Promise<void> {
  const [spread, one] = await alternate([
    () => sample(startTreering(), SINGLE, WRITERS),
    () => sample(startTreering(scratchFolder(), '--workers=1'), SINGLE, WRITERS),
  ]);
  const workload = `Single entries, ${WRITERS} connections, the default workers`;
  report(workload, describe(spread), `One worker: ${describe(one)}`, spread.rate / one.rate, { atLeast: 1.35 });

  const serveRelease = [join(await releaseFolder(), 'dist/cli/main.js'), 'serve', '--port', '0', '--json', '--data'];
  const [lone, released] = await alternate([
    () => sample(startTreering(), SINGLE, 1),
    () => sample(launch(process.execPath, [...serveRelease, scratchFolder()]), SINGLE, 1),
  ]);
  report('One client: median latency', describe(lone), `The release: ${describe(released)}`, lone.p50 / released.p50, {
    atMost: 1.25,
  });

  const [fresh, kept] = await alternate([false, true].map((keepAlive) => () => sampleNewcomers(keepAlive)));
  const text = ({ rate, p50 }: Timed): string => `${figure(rate)}/s, p50 ${figure(p50)} ms`;
  report(
    `${NEWCOMERS} clients that connect for each write, beside ${WRITERS} writers: median latency`,
    text(fresh),
    `On kept-alive connections: ${text(kept)}`,
    fresh.p50 / kept.p50,
    { atMost: 3 },
  );
}

/** Times the writes of a few clients, connecting included, while wrk keeps the server busy. */
function sampleNewcomers(keepAlive: boolean): Promise<Timed> {
  return using(startTreering(), async (server) => {
    const agent = new Agent({ keepAlive });
    const times: number[] = [];
    let sent = 0;
    async function writeUntil(end: number): Promise<void> {
      for (let began = performance.now(); began < end; began = performance.now()) {
        const headers = { authorization: `Bearer ${TOKEN}` };
        const call = request(`${server.url}/v1/entries`, { method: 'POST', agent, headers });
        const [response] = (await once(call.end(entryText(`new-${sent++}`)), 'response')) as [IncomingMessage];
        await once(response.resume(), 'end');
        if (response.statusCode !== 201) throw new Error(`a write was answered with ${response.statusCode}`);
        times.push(performance.now() - began);
      }
    }
    const load = wrk(server, SINGLE, WRITERS, WARM_UP_SECONDS + SECONDS + 1);
    await sleep(WARM_UP_SECONDS * 1000);
    const end = performance.now() + SECONDS * 1000;
    await Promise.all([load, ...Array.from({ length: NEWCOMERS }, () => writeUntil(end))]);
    agent.destroy();
    return { rate: times.length / SECONDS, p50: median(times) };
  });
}
