import type { z } from 'zod';
import { quote, TreeringError } from '../errors.js';
import type { Call, Reply } from './exchange.js';

/** Describes the body of a request or of an answer. */
export interface Content {
  description: string;
  schema?: z.ZodType;
  /** The media type. Default: application/json */
  type?: string;
}

/**
 * A `light` route is cheaper than its scheduling would be, and has small answers. A `heavy` route can take milliseconds
 * or answer with a megabyte, so few of its answers are made at a time. Most routes are neither.
 */
type Cost = 'light' | 'heavy' | undefined;

/** What the router and the OpenAPI document know of a route. */
export interface Operation {
  id: string;
  method: 'get' | 'post' | 'put';
  /** Parameters stand in braces. A parameter named `path` takes the rest of the URL, slashes included. */
  path: string;
  summary: string;
  /** `write` always needs a token, `read` needs one only on a private server, and `open` never does. */
  access: 'write' | 'read' | 'open';
  cost?: Cost | ((call: Call) => Cost);
  /** The schemas of the path's parameters. A parameter that is not listed is any string. */
  params?: Record<string, z.ZodType>;
  query?: z.ZodObject;
  body?: Content[];
  responses: Record<string, Content>;
}

/** The routes of one server, and its way of running them. */
export interface Api<Route extends Operation> {
  routes: Route[];
  /** Checks the caller's token and runs the route. */
  answer(route: Route, call: Call): Promise<Reply>;
  /** Turns an error into the answer that the client gets. */
  refuse(error: unknown): Reply;
  /** The path of the OpenAPI document, to which a 404 points. */
  openApiPath: string;
}

export function readQuery<Schema extends z.ZodObject>(call: Call, schema: Schema): z.infer<Schema> {
  const query = call.query();
  const result = schema.safeParse(query);
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  const name = String(path[0]);
  throw new TreeringError('invalid_argument', `the parameter ${name} ${message}, got ${quote(query[name])}`);
}

export function bearerToken(call: Call): string {
  const token = /^Bearer +(\S+)$/i.exec(call.header('authorization') ?? '')?.[1];
  if (token !== undefined) return token;
  throw new TreeringError(
    'unauthorized',
    'this needs a token: set TREERING_TOKEN for a treering command, or send "Authorization: Bearer <token>"',
  );
}
