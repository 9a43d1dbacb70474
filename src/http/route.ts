import type { z } from 'zod';
import { quote, TreeringError } from '../errors.js';
import type { Service } from '../server/service.js';
import type { Call, Reply } from './exchange.js';

export interface Content {
  description: string;
  schema?: z.ZodType;
  /** Default: application/json */
  type?: string;
}

/** One row of the API. The app is built from these, and so is its OpenAPI document. */
export interface Route {
  id: string;
  method: 'get' | 'post';
  /** With parameters in braces. One named `path` takes the rest of the URL, slashes included. */
  path: string;
  summary: string;
  /** `read` needs a token only on a private log, and `open` never does. */
  access: 'write' | 'read' | 'open';
  params?: Record<string, z.ZodType>;
  query?: z.ZodObject;
  body?: Content[];
  responses: Record<number, Content>;
  /** `token` is the name of the caller's token, where one is needed. */
  handle(call: Call, service: Service, token: string): Promise<Reply> | Reply;
}

export function readQuery<Schema extends z.ZodObject>(call: Call, schema: Schema): z.infer<Schema> {
  const query = call.query();
  const result = schema.safeParse(query);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  const name = String(path[0]);
  throw new TreeringError('invalid_argument', `the parameter ${name} ${message}, got ${quote(query[name])}`);
}
