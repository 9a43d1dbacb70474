// The HTTP side of a C2SP tlog-witness.
import { isUtf8 } from 'node:buffer';
import { MAX_NOTE_LENGTH } from '../formats/c2sp/note.js';
import { readBody } from '../http/body.js';
import { Loan } from '../http/budget.js';
import { type Call, type Reply, replyOf } from '../http/exchange.js';
import { type Listener, type ListenOptions, listen } from '../http/listen.js';
import { openApiDocument } from '../http/openapi.js';
import { problemReply, publicError } from '../http/problem.js';
import type { Api, Operation } from '../http/route.js';
import { listenerOf, routerOf } from '../http/router.js';
import { Traffic } from '../http/traffic.js';
import type { Logger } from '../logger.js';
import { Witness, type WitnessOptions } from './witness.js';

const TEXT = 'text/plain; charset=utf-8';

export interface WitnessServeOptions extends ListenOptions, WitnessOptions {
  logger: Logger;
}

interface WitnessRoute extends Operation {
  /** `bytes` is the request's body. It is empty if the route takes none. */
  handle(call: Call, bytes: Uint8Array): Promise<Reply> | Reply;
}

export async function serveWitness(options: WitnessServeOptions): Promise<Listener & { verifierKey: string }> {
  const { application, ...listener } = await listen(options, async () => {
    const witness = await Witness.open(options);
    return { answer: listenerOf(routerOf(witnessApi(witness, options))), close: () => witness.close(), witness };
  });
  return { ...listener, verifierKey: application.witness.verifierKey };
}

function witnessApi(witness: Witness, { logger, limits }: WitnessServeOptions): Api<WitnessRoute> {
  const traffic = new Traffic(limits);
  const routes: WitnessRoute[] = [
    {
      id: 'addCheckpoint',
      method: 'post',
      path: '/add-checkpoint',
      summary: 'Cosign a checkpoint that extends the last one',
      access: 'open',
      body: [{ description: 'The old size, a consistency proof and the signed checkpoint.', type: 'text/plain' }],
      responses: {
        200: { description: 'The cosignature.', type: 'text/plain' },
        '4XX': { description: 'A refusal, with the status that tlog-witness prescribes.', type: 'text/plain' },
      },
      async handle(_call, bytes) {
        if (!isUtf8(bytes)) return replyOf(400, TEXT, 'the request is not UTF-8\n');
        const { status, body, type = TEXT, evidenceFile } = await witness.addCheckpoint(Buffer.from(bytes).toString());
        if (evidenceFile) logger.error({ evidenceFile }, 'a log has forked; the evidence is in the data folder');
        else if (status === 422)
          logger.warn({ reason: body.trim() }, 'refused a signed checkpoint that is not proven consistent');
        return replyOf(status, type, body);
      },
    },
    {
      id: 'getCheckpoint',
      method: 'get',
      path: '/{originHash}/checkpoint',
      summary: 'The last checkpoint cosigned for the origin that has this SHA-256, in hex',
      access: 'open',
      responses: { 200: { description: 'The cosigned note.', type: 'text/plain' } },
      handle(call) {
        const checkpoint = witness.checkpoint(call.param('originHash'));
        return replyOf(checkpoint ? 200 : 404, TEXT, checkpoint ?? 'no checkpoint of that origin\n', {
          'cache-control': 'no-cache',
        });
      },
    },
    {
      id: 'getVerifierKey',
      method: 'get',
      path: '/',
      summary: "The witness's verifier key",
      access: 'open',
      responses: { 200: { description: 'The key, on one line.', type: 'text/plain' } },
      handle: () => replyOf(200, TEXT, `${witness.verifierKey}\n`),
    },
    {
      id: 'getOpenApi',
      method: 'get',
      path: '/openapi.json',
      summary: 'This document',
      access: 'open',
      responses: { 200: { description: 'OpenAPI 3.1', type: 'application/json' } },
      handle() {
        const document = openApiDocument(routes, { title: 'Treering witness', description: 'A C2SP tlog-witness.' });
        return replyOf(200, 'application/json', JSON.stringify(document));
      },
    },
  ];
  return {
    routes,
    openApiPath: '/openapi.json',
    async answer(route, call) {
      const loan = new Loan(traffic.uploads);
      try {
        const bytes = route.body ? await readBody(call, MAX_NOTE_LENGTH, loan) : new Uint8Array();
        return await traffic.run(route, call, () => route.handle(call, bytes));
      } finally {
        loan.repay();
      }
    },
    refuse: (error) => problemReply(publicError(error, logger)),
  };
}
