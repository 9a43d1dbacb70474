import { z } from 'zod';
import { NAMED_SCHEMAS, Problem } from '../server/schemas.js';
import { VERSION } from '../version.js';
import type { Content, Route } from './route.js';

const PROBLEM: Content = { description: 'An RFC 9457 problem.', schema: Problem, type: 'application/problem+json' };

/** The OpenAPI 3.1 description of `routes`. */
export function openApiDocument(routes: Route[], isPrivate: boolean): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) paths[route.path] = { ...paths[route.path], [route.method]: operation(route, isPrivate) };
  return {
    openapi: '3.1.0',
    info: { title: 'Treering', version: VERSION, description: 'An append-only transparency log for JSON (HCS-27).' },
    // Relative to this document, so that it holds wherever the log is mounted.
    servers: [{ url: '.' }],
    paths,
    components: {
      schemas: Object.fromEntries(Object.entries(NAMED_SCHEMAS).map(([name, schema]) => [name, jsonSchema(schema)])),
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    },
  };
}

function operation({ id, summary, access, params, query, body, responses }: Route, isPrivate: boolean): object {
  const parameters = (place: string, schemas: Record<string, z.ZodType> = {}): object[] =>
    Object.entries(schemas).map(([name, schema]) => ({
      name,
      in: place,
      required: place === 'path',
      description: schema.description,
      schema: jsonSchema(schema),
    }));
  return {
    operationId: id,
    summary,
    security: access === 'write' || (access === 'read' && isPrivate) ? [{ token: [] }] : [],
    parameters: [...parameters('path', params), ...parameters('query', query?.shape)],
    requestBody: body && {
      required: true,
      description: body[0].description,
      content: Object.assign({}, ...body.map(content)),
    },
    responses: Object.fromEntries(
      Object.entries({ ...responses, default: PROBLEM }).map(([status, response]) => [
        status,
        { description: response.description, content: content(response) },
      ]),
    ),
  };
}

function content({ schema, type }: Content): object | undefined {
  if (!schema) return type ? { [type]: {} } : undefined;
  const name = Object.entries(NAMED_SCHEMAS).find(([, named]) => named === schema)?.[0];
  return {
    [type ?? 'application/json']: { schema: name ? { $ref: `#/components/schemas/${name}` } : jsonSchema(schema) },
  };
}

function jsonSchema(schema: z.ZodType): object {
  // As input, an object may have more fields than are listed, so clients made from this allow for later ones.
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input' });
  return rest;
}
