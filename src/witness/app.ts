import { isUtf8 } from 'node:buffer';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { messageOf } from '../errors.js';
import { MAX_NOTE_LENGTH } from '../formats/c2sp/note.js';
import type { Logger } from '../logger.js';
import type { Witness } from './witness.js';

export function witnessApp(witness: Witness, logger: Logger): Hono {
  return new Hono()
    .post('/add-checkpoint', bodyLimit({ maxSize: MAX_NOTE_LENGTH }), async (c) => {
      const bytes = Buffer.from(await c.req.arrayBuffer());
      if (!isUtf8(bytes)) return c.text('the request is not UTF-8\n', 400);
      const { status, body, type = 'text/plain; charset=utf-8' } = witness.addCheckpoint(bytes.toString());
      if (status === 422)
        logger.warn({ reason: body.trim() }, 'refused a signed checkpoint that is not proven consistent');
      return c.body(body, status, { 'content-type': type });
    })
    .get('/:originHash/checkpoint', (c) => {
      const checkpoint = witness.checkpoint(c.req.param('originHash'));
      return c.text(checkpoint ?? 'no checkpoint of that origin\n', checkpoint ? 200 : 404, {
        'cache-control': 'no-cache',
      });
    })
    .get('/', (c) => c.text(`${witness.verifierKey}\n`))
    .onError((error, c) => {
      if ('getResponse' in error) return c.text(`the request passes the limit of ${MAX_NOTE_LENGTH} bytes\n`, 413);
      logger.error({ reason: messageOf(error) }, 'request failed');
      return c.text('the witness failed\n', 500);
    });
}
