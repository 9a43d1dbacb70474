// COSE receipts (RFC 9942). They are against the latest head, so a cache must not keep them.
import { RECEIPT_TYPE } from '../../formats/cose/receipt.js';
import { Decimal } from '../schemas.js';
import type { Route } from '../service.js';
import { Leaf } from './proofs.js';

const RESPONSES = { 200: { description: 'A COSE_Sign1, signed with the key of the head.', type: RECEIPT_TYPE } };

export const RECEIPT_ROUTES: Route[] = [
  {
    id: 'getInclusionReceipt',
    method: 'get',
    path: '/v1/receipts/inclusion/{leaf}',
    summary: 'A COSE receipt that a leaf is in the latest tree',
    access: 'read',
    params: { leaf: Leaf },
    responses: RESPONSES,
    async handle(call, service) {
      return service.reply(await service.log.inclusionReceipt(call.param('leaf')), { type: RECEIPT_TYPE });
    },
  },
  {
    id: 'getConsistencyReceipt',
    method: 'get',
    path: '/v1/receipts/consistency/{old}',
    summary: 'A COSE receipt that the latest tree extends an earlier one',
    access: 'read',
    params: { old: Decimal.describe('At least 1') },
    responses: RESPONSES,
    async handle(call, service) {
      return service.reply(await service.log.consistencyReceipt(call.param('old')), { type: RECEIPT_TYPE });
    },
  },
];
