// The shapes of the HTTP API. They generate /openapi.json, and tests hold real answers to them.
import { z } from 'zod';
import { BASE64_HASH, DECIMAL, HEX_HASH } from '../formats/hcs27/encoding.js';

export const Decimal = z.string().regex(DECIMAL, 'must be a decimal integer without leading zeros');
export const HexHash = z.string().regex(HEX_HASH);
export const Base64Hash = z.string().regex(BASE64_HASH);
const Path = z.array(Base64Hash).describe('Sibling hashes, from the leaf upwards');
const RootSignature = z.string().describe('The signed tree head: a compact JWS with ES256');
const TreeVersion = z.literal(1);

export const Entry = z.record(z.string(), z.unknown()).describe('Any JSON object');

export const Head = z.object({
  treeSize: Decimal,
  rootHash: Base64Hash,
  rootSignature: RootSignature,
  treeVersion: TreeVersion,
});

export const Heads = z.object({ heads: z.array(Head) });

const SignedHeadFields = {
  signedHead: Head.optional().describe("Not part of HCS-27: a signed head of the proof's tree, or of a larger one"),
  signedHeadPath: z.array(Base64Hash).optional().describe("The consistency path from the proof's tree to signedHead"),
};

export const InclusionProof = z.object({
  leafHash: HexHash,
  leafIndex: Decimal,
  treeSize: Decimal,
  path: Path,
  rootHash: Base64Hash,
  rootSignature: RootSignature.optional(),
  treeVersion: TreeVersion,
  ...SignedHeadFields,
});

export const ConsistencyProof = z.object({
  oldTreeSize: Decimal,
  newTreeSize: Decimal,
  oldRootHash: Base64Hash,
  newRootHash: Base64Hash,
  consistencyPath: z.array(Base64Hash),
  treeVersion: TreeVersion,
  ...SignedHeadFields,
});

export const BatchResult = Head.extend({
  entries: z.array(z.object({ leafIndex: Decimal, leafHash: HexHash, duplicate: z.boolean(), path: Path.optional() })),
});

export const Jwks = z.object({
  keys: z.array(
    z.object({
      kty: z.literal('EC'),
      crv: z.literal('P-256'),
      x: z.string(),
      y: z.string(),
      kid: z.string().describe('The RFC 7638 thumbprint'),
      alg: z.literal('ES256'),
      use: z.literal('sig'),
      endorsement: z.string().describe('A JWS in which the key before this one names it').optional(),
      retirement: z.string().describe('A JWS in which this key bounds or revokes those before it').optional(),
    }),
  ),
});

export const Info = z.object({
  origin: z.string(),
  raid: z.string(),
  noteKeys: z.array(z.string()).describe('C2SP signed-note verifier keys'),
  readOnly: z.boolean(),
  clockResets: z
    .array(z.object({ treeSize: Decimal, wrongTimestamp: z.int(), timestamp: z.int() }))
    .describe('Each time that the operator has let the timestamps of heads go back')
    .optional(),
  logs: z.array(z.string()).describe('The named logs that are served under logs/').optional(),
  rulesNotices: z.array(Decimal).describe('The latest 16 entries that set the rules, oldest first').optional(),
  limits: z.record(z.string(), z.number()),
});

export const Health = z.object({ status: z.literal('ok') });

export const NAMED_SCHEMAS = { Entry, Head, Heads, InclusionProof, ConsistencyProof, BatchResult, Jwks, Info };
