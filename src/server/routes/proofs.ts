import { z } from 'zod';
import type { BaseService, RouteOf } from '../base-service.js';
import { inclusionProofJson } from '../proof-json.js';
import { ConsistencyProof, Decimal, HexHash, InclusionProof } from '../schemas.js';
import type { Route } from '../service.js';

export const Leaf = z.union([Decimal, HexHash]).describe('An index, or a leaf hash in hex');

export const PROVE_INCLUSION: RouteOf<BaseService> = {
  id: 'proveInclusion',
  method: 'get',
  path: '/v1/proofs/inclusion/{leaf}',
  summary: 'Prove that a leaf is in the latest tree',
  access: 'read',
  cost: 'light',
  isAscii: true,
  params: { leaf: Leaf },
  responses: { 200: { description: 'The proof, with the latest signed head.', schema: InclusionProof } },
  async handle(call, service) {
    return service.reply(inclusionProofJson(await service.inclusionProof(call.param('leaf'))));
  },
};

export const PROOF_ROUTES: Route[] = [
  PROVE_INCLUSION,
  {
    id: 'proveInclusionAt',
    method: 'get',
    path: '/v1/proofs/inclusion/{leaf}/{treeSize}',
    summary: 'Prove that a leaf is in the tree of a given size',
    access: 'read',
    params: { leaf: Leaf, treeSize: Decimal },
    responses: { 200: { description: 'The proof, with rootSignature or else signedHead.', schema: InclusionProof } },
    async handle(call, service) {
      const proof = await service.log.inclusionProof(call.param('leaf'), call.param('treeSize'));
      return service.reply(inclusionProofJson(proof), { cache: 'immutable' });
    },
  },
  {
    id: 'proveConsistency',
    method: 'get',
    path: '/v1/proofs/consistency/{old}',
    summary: 'Prove that the latest tree extends an earlier one',
    access: 'read',
    params: { old: Decimal },
    responses: { 200: { description: 'The proof.', schema: ConsistencyProof } },
    async handle(call, service) {
      return service.json(await service.log.consistencyProof(call.param('old')));
    },
  },
  {
    id: 'proveConsistencyBetween',
    method: 'get',
    path: '/v1/proofs/consistency/{old}/{new}',
    summary: 'Prove that the tree of one size extends that of another',
    access: 'read',
    params: { old: Decimal, new: Decimal },
    responses: { 200: { description: 'The proof.', schema: ConsistencyProof } },
    async handle(call, service) {
      return service.json(await service.log.consistencyProof(call.param('old'), call.param('new')), {
        cache: 'immutable',
      });
    },
  },
];
