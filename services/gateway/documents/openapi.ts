import { VERSION } from "../../../lib/version.ts";
import { PROBLEM_DETAILS } from "../api/problem-shape.ts";
import { isInPath, type Route } from "../api/route.ts";
import type { JsonSchema, SchemaBook } from "../json/shape.ts";
import { PROBLEM_TYPE } from "../problem.ts";
import { readComments } from "./comments.ts";

const EVERY_ROUTE = {
  400: "A parameter or a field is wrong; `errors` names it.",
  403: "The token's role does not allow it, the sender is not known, or the Host or Origin is not the Gateway's own.",
  503: "A process of the site cannot be reached; try again after `Retry-After`.",
};
const WITH_TOKEN = {
  401: "The token is missing, unknown or revoked.",
  429: "A rate limit is reached, or a queue or store is full; try again after `Retry-After`.",
  504: "A process did not answer in time, so the outcome is unknown.",
};
const WITH_BODY = { 413: "The request or its message is too large.", 415: "The body is not JSON." };
const REQUEST_ID = { "X-Request-Id": "The request's own `X-Request-Id`, or else a new id." };
const RETRY_AFTER = { "Retry-After": "Seconds to wait before trying again." };
const WITHOUT_CONTENT = ["204", "304"];

/** The OpenAPI 3.1 document of these routes. */
export async function openApiDocument(routesByTag: Record<string, Route[]>): Promise<object> {
  const schemas: Record<string, JsonSchema> = {};
  const outlines = new Map<string, string>();
  const describe = await readComments();
  const bookFor = (forRequests: boolean): SchemaBook => ({
    forRequests,
    describe,
    define(name, fields, schema) {
      const outline = fields.map((field) => field.name).join();
      if ((outlines.get(name) ?? outline) !== outline) throw new Error(`two schemas are named ${name}`);
      outlines.set(name, outline);
      if (!(name in schemas)) {
        // Entered before it is written, since a schema may refer to itself.
        schemas[name] = {};
        schemas[name] = schema();
      }
      return { $ref: `#/components/schemas/${name}` };
    },
  });
  // Requests go first, so that a schema used both ways requires nothing.
  for (const { body } of Object.values(routesByTag).flat()) body?.schema(bookFor(true));
  const book = bookFor(false);

  const paths: Record<string, object> = {};
  for (const [tag, routes] of Object.entries(routesByTag)) {
    for (const route of routes) {
      paths[route.path] = { ...paths[route.path], [route.method.toLowerCase()]: operationOf(route, tag, book) };
    }
  }
  return {
    openapi: "3.1.0",
    info: {
      title: "Fairlead HTTP API",
      version: VERSION,
      description: "Sends and receives messages, and manages one site. Later releases may add fields to any response.",
    },
    servers: [{ url: "/" }],
    security: [{ token: [] }, {}],
    tags: Object.keys(routesByTag).map((name) => ({ name })),
    paths,
    components: {
      schemas,
      securitySchemes: {
        token: { type: "http", scheme: "bearer", description: "Made by `fairlead token`. An open site asks for none." },
      },
    },
  };
}

function operationOf(route: Route, tag: string, book: SchemaBook): object {
  const { id, summary, description, open, body } = route;
  const parameters = (route.parameters ?? []).map((field) => ({
    name: field.name,
    in: isInPath(route, field) ? "path" : "query",
    required: isInPath(route, field),
    description: book.describe(field.about),
    schema: field.shape.schema(book),
  }));
  const headers = Object.entries(route.headers ?? {}).map(([name, description]) => ({
    name,
    in: "header",
    description,
    schema: { type: "string" },
  }));
  return {
    operationId: id,
    tags: [tag],
    summary,
    description,
    security: open ? [] : undefined,
    parameters: [...parameters, ...headers],
    requestBody: body && {
      required: !route.bodyOptional,
      content: { "application/json": { schema: body.schema(book) } },
    },
    responses: responsesOf(route, book),
  };
}

function responsesOf(route: Route, book: SchemaBook): object {
  const { result, produces } = route;
  const content = result
    ? { "application/json": { schema: result.schema(book) } }
    : produces && { [produces]: { schema: { type: produces === "application/json" ? "object" : "string" } } };
  const successes = Object.entries(route.statuses).map(([status, description]) => [
    status,
    {
      description,
      headers: headersOf({ ...route.answerHeaders, ...REQUEST_ID }),
      content: WITHOUT_CONTENT.includes(status) ? undefined : content,
    },
  ]);
  const refusals = Object.entries({
    ...EVERY_ROUTE,
    ...(!route.open && WITH_TOKEN),
    ...(route.body && WITH_BODY),
    ...route.refusals,
    default: "Any other failure.",
  }).map(([status, description]) => [
    status,
    {
      description,
      headers: headersOf({ ...((status === "429" || status === "503") && RETRY_AFTER), ...REQUEST_ID }),
      content: { [PROBLEM_TYPE]: { schema: PROBLEM_DETAILS.schema(book) } },
    },
  ]);
  return Object.fromEntries([...successes, ...refusals]);
}

function headersOf(described: Record<string, string>): object {
  return Object.fromEntries(
    Object.entries(described).map(([name, description]) => [
      name,
      { description, required: true, schema: { type: "string" } },
    ]),
  );
}
