import { FairleadError, invalid, messageOf, quote } from "../../../lib/errors.ts";
import { MIB } from "../../../lib/units.ts";
import type { Exchange } from "../exchange.ts";
import { authenticate, type Gateway, type Serve } from "../gateway.ts";
import { type Fields, struct } from "../json/shape.ts";
import { HttpError, methodNotAllowed, nothingAt } from "../problem.ts";
import { onBehalfOf } from "../site.ts";
import { isInPath, Reply, type Route } from "./route.ts";

const SMALL_BODY_BYTES = MIB;

export function serveRoutes(gateway: Gateway, routes: Route[]): Serve {
  return async (exchange) => {
    const { route, inPath } = findRoute(routes, exchange);
    if (!route.open) authenticate(gateway, exchange);
    const parameters = readParameters(route, inPath, exchange.query);
    const maxBytes = route.large ? undefined : Math.max(SMALL_BODY_BYTES, gateway.settings.maxFile);
    const body = route.body?.read(await readJson(route, exchange, gateway.bodies.read(exchange, maxBytes)), "");
    const answer = await route.handle({ ...gateway, exchange, parameters, body, options: onBehalfOf(exchange) });
    if (route.produces !== undefined) return;
    const usual = Number(Object.keys(route.statuses)[0]);
    const { status, headers, result } = answer instanceof Reply ? answer : new Reply(usual, {}, answer);
    if (route.result === undefined || result === undefined) return exchange.send(status, headers);
    const text = JSON.stringify(route.result.write(result));
    await exchange.sendText(status, { ...headers, "content-type": "application/json" }, `${text}\n`);
  };
}

/** A path that is spelt out wins over one with parameters. */
function findRoute(routes: Route[], { method, path }: Exchange): { route: Route; inPath: Fields } {
  const matches = routes.flatMap((route) => {
    const inPath = matchPath(route.path, path);
    return inPath === undefined ? [] : [{ route, inPath }];
  });
  const exact = matches.filter(({ inPath }) => Object.keys(inPath).length === 0);
  const candidates = exact.length > 0 ? exact : matches;
  if (candidates.length === 0) throw nothingAt(path);
  // A HEAD of a stream would lease messages that nobody gets.
  const methodsOf = (route: Route): string[] =>
    route.method === "GET" && route.produces !== "text/event-stream" ? ["GET", "HEAD"] : [route.method];
  const found = candidates.find(({ route }) => methodsOf(route).includes(method));
  if (found !== undefined) return found;
  throw methodNotAllowed(
    method,
    candidates.flatMap(({ route }) => methodsOf(route)),
  );
}

function matchPath(template: string, path: string): Fields | undefined {
  const wanted = template.split("/");
  const given = path.split("/");
  const fits = (part: string, index: number): boolean =>
    part.startsWith("{") ? given[index] !== "" : given[index] === part;
  if (wanted.length !== given.length || !wanted.every(fits)) return undefined;
  const named = wanted.flatMap((part, index) => (part.startsWith("{") ? [[part.slice(1, -1), given[index]]] : []));
  return Object.fromEntries(named);
}

function readParameters(route: Route, inPath: Fields, query: URLSearchParams): Fields {
  const fields = route.parameters ?? [];
  const given = [...new Set(query.keys())].map((name) => {
    const values = query.getAll(name);
    if (fields.some((field) => field.name === name && field.repeats)) return [name, values];
    if (values.length > 1) throw invalid(name, "given twice; keep one");
    // A form, or a loop over pages, sends an empty value for one that it does not have.
    return [name, values[0] || null];
  });
  const inQuery = fields.filter((field) => !isInPath(route, field));
  const parameters = struct<Fields>("", "", inQuery).read(Object.fromEntries(given), "");
  for (const { name, shape } of fields.filter((field) => isInPath(route, field))) {
    parameters[name] = shape.read(decodeSegment(name, inPath[name] as string), name);
  }
  return parameters;
}

function decodeSegment(name: string, segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw invalid(name, `${quote(segment)} is not percent-encoded UTF-8; write a % itself as %25`);
  }
}

async function readJson(route: Route, exchange: Exchange, body: AsyncIterable<Buffer>): Promise<unknown> {
  const chunks: Buffer[] = [];
  for await (const chunk of body) chunks.push(chunk);
  const bytes = Buffer.concat(chunks);
  if (bytes.length === 0 && route.bodyOptional) return {};
  if (bytes.length === 0) throw invalid("body", "empty; send a JSON object");
  const isJson = /^application\/([\w.-]+\+)?json *(;|$)/i.test(exchange.header("content-type") ?? "");
  if (!isJson || (exchange.header("content-encoding") ?? "identity") !== "identity") {
    const message = "send uncompressed JSON, with the header Content-Type: application/json";
    throw new HttpError(415, "INVALID_ARGUMENT", message, { reason: "UNSUPPORTED_MEDIA_TYPE" });
  }
  // Windows PowerShell writes files as UTF-16, with a byte-order mark.
  const encoding = { fffe: "utf-16le", feff: "utf-16be" }[bytes.toString("hex", 0, 2)] ?? "utf-8";
  try {
    return JSON.parse(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch (error) {
    const problem = error instanceof SyntaxError ? `invalid JSON: ${messageOf(error)}` : "not UTF-8; save it as UTF-8";
    throw new FairleadError("INVALID_ARGUMENT", `the request's body is ${problem}`, { reason: "MALFORMED" });
  }
}
