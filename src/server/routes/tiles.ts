// C2SP tlog-tiles.
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { z } from 'zod';
import { quote, TreeringError } from '../../errors.js';
import { HEIGHT, readTilePath, tileInTree, WIDTH, writeBundle } from '../../formats/c2sp/tiles.js';
import { concatenate } from '../../formats/json/text.js';
import { takesGzip } from '../../http/body.js';
import type { Call, Reply } from '../../http/exchange.js';
import { nextStep } from '../../http/scheduler.js';
import { SERVER_LIMITS } from '../limits.js';
import type { Route, Service } from '../service.js';

const BINARY = { type: 'application/octet-stream', cache: 'immutable' } as const;

export const TILE_ROUTES: Route[] = [
  {
    id: 'getCheckpoint',
    method: 'get',
    path: '/checkpoint',
    summary: "The C2SP checkpoint: a signed note, with its witnesses' cosignatures",
    access: 'read',
    responses: { 200: { description: 'The note.', type: 'text/plain' } },
    async handle(_call, service) {
      return service.reply(await service.log.checkpoint(), {
        type: 'text/plain; charset=utf-8',
      });
    },
  },
  {
    id: 'getTile',
    method: 'get',
    path: '/tile/{path}',
    summary: 'A C2SP hash tile or entry bundle, full or partial',
    access: 'read',
    cost: (call) => (call.param('path').startsWith('entries/') ? 'heavy' : undefined),
    params: { path: z.string().describe('Such as 0/x001/234, 1/000.p/17 or entries/005') },
    responses: { 200: { description: 'Its bytes.', type: BINARY.type } },
    async handle(call, service) {
      const path = `tile/${call.param('path')}`;
      const id = readTilePath(path);
      if (!id) throw new TreeringError('invalid_argument', `${quote(path)} is not the path of a C2SP tile`);
      const { level, index, width } = id;
      if (width > tileInTree(service.log.size, level, index).width)
        throw new TreeringError('not_found', `the log has not reached ${path}`);
      if (level === 'entries') return bundle(call, service, index * WIDTH, width);
      return service.reply(concatenate(await service.log.nodes(level * HEIGHT, index * WIDTH, width)), BINARY);
    },
  },
];

async function bundle(call: Call, service: Service, start: number, width: number): Promise<Reply> {
  const entries: Uint8Array[] = [];
  while (entries.length < width) {
    // A bundle can have 16 MB, so it is read and checked a page at a time.
    if (entries.length > 0) await nextStep('bundles');
    entries.push(
      ...(await service.log.entries(start + entries.length, width - entries.length, SERVER_LIMITS.pageBytes)),
    );
  }
  const isGzipped = takesGzip(call);
  const body = isGzipped ? await promisify(gzip)(writeBundle(entries), { level: 1 }) : writeBundle(entries);
  return service.reply(body, {
    ...BINARY,
    headers: { vary: 'Accept-Encoding', ...(isGzipped && { 'content-encoding': 'gzip' }) },
  });
}
