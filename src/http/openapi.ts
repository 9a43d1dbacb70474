import { z } from 'zod';
import { VERSION } from '../version.js';
import { Problem } from './problem.js';
import type { Content, Operation } from './route.js';

const PROBLEM: Content = { description: 'An RFC 9457 problem.', schema: Problem, type: 'application/problem+json' };

export interface OpenApiOptions {
  title: string;
  description: string;
  /** Default: 3.1.0. The STAC API's conformance class demands 3.0. */
  openapi?: '3.1.0' | '3.0.3';
  /** The default is relative to the document, and so holds wherever the API is mounted. */
  serverUrl?: string;
  /** The schemas that get a name of their own in the document. */
  schemas?: Record<string, z.ZodType>;
  /** Whether routes with `read` access need a token. */
  isPrivate?: boolean;
}

/** Describes routes as an OpenAPI document. */
export function openApiDocument(routes: Operation[], options: OpenApiOptions): object {
  const { title, description, openapi = '3.1.0', serverUrl = '.', isPrivate = false } = options;
  const named = Object.entries({ ...options.schemas, Problem });

  function jsonSchema(schema: z.ZodType): object {
    // As input, an object may have more fields than are listed, so that generated clients allow for later ones.
    const target = openapi === '3.0.3' ? 'openapi-3.0' : 'draft-2020-12';
    const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input', target });
    return rest;
  }

  function content({ schema, type }: Content): object | undefined {
    if (!schema) return type ? { [type]: {} } : undefined;
    const name = named.find(([, known]) => known === schema)?.[0];
    const described = name ? { $ref: `#/components/schemas/${name}` } : jsonSchema(schema);
    return { [type ?? 'application/json']: { schema: described } };
  }

  function parameter(place: 'path' | 'query', name: string, schema: z.ZodType = z.string()): object {
    return { name, in: place, required: place === 'path', description: schema.description, schema: jsonSchema(schema) };
  }

  function operation({ id, path, summary, access, params, query, body, responses }: Operation): object {
    return {
      operationId: id,
      summary,
      security: access === 'write' || (access === 'read' && isPrivate) ? [{ token: [] }] : [],
      parameters: [
        ...(path.match(/(?<=\{)\w+/g) ?? []).map((name) => parameter('path', name, params?.[name])),
        ...Object.entries(query?.shape ?? {}).map(([name, schema]) => parameter('query', name, schema)),
      ],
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

  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) paths[route.path] = { ...paths[route.path], [route.method]: operation(route) };
  return {
    openapi,
    info: { title, version: VERSION, description },
    servers: [{ url: serverUrl }],
    paths,
    components: {
      schemas: Object.fromEntries(named.map(([name, schema]) => [name, jsonSchema(schema)])),
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    },
  };
}
