import { type OutgoingHttpHeaders, STATUS_CODES } from "node:http";
import { type CodeName, type ErrorDetails, FairleadError, quote } from "../../lib/errors.ts";
import type { Log } from "../../lib/log.ts";
import type { Exchange } from "./exchange.ts";

export const PROBLEM_TYPE = "application/problem+json";

/** A refusal whose HTTP status has no gRPC code of its own. */
export class HttpError extends FairleadError {
  constructor(
    readonly status: number,
    code: CodeName,
    message: string,
    details: ErrorDetails,
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(code, message, details);
  }
}

/** An error as RFC 9457 writes it. */
export interface ProblemDetails {
  type: string;
  title: string;
  status: number;
  detail: string;
  code: CodeName;
  reason: string;
  requestId: string;
  errors?: { field: string; detail: string }[];
  retryAfterMs?: number;
}

const STATUSES: Record<CodeName, number> = {
  CANCELLED: 499,
  UNKNOWN: 500,
  INVALID_ARGUMENT: 400,
  DEADLINE_EXCEEDED: 504,
  NOT_FOUND: 404,
  ALREADY_EXISTS: 409,
  PERMISSION_DENIED: 403,
  RESOURCE_EXHAUSTED: 429,
  FAILED_PRECONDITION: 409,
  ABORTED: 409,
  OUT_OF_RANGE: 400,
  UNIMPLEMENTED: 501,
  INTERNAL: 500,
  UNAVAILABLE: 503,
  DATA_LOSS: 500,
  UNAUTHENTICATED: 401,
};

const STATUSES_BY_REASON = new Map([
  ["TOO_LARGE", 413],
  ["KEY_REUSED", 422],
]);

export function problemOf(error: FairleadError, requestId: string): ProblemDetails {
  const { code, reason, message, field, retryAfterMs } = error;
  const detail = field && message.startsWith(`${field}:`) ? jsonPath(field) + message.slice(field.length) : message;
  const status = error instanceof HttpError ? error.status : (STATUSES_BY_REASON.get(reason) ?? STATUSES[code]);
  const errors = field === undefined ? undefined : [{ field: jsonPath(field), detail }];
  const title = STATUS_CODES[status] ?? "Cancelled";
  return { type: "about:blank", title, status, detail, code, reason, requestId, errors, retryAfterMs };
}

/** The services name a field by its place in an RPC's request, which wraps what is here the whole body. */
function jsonPath(field: string): string {
  return field
    .replace(/^(config|message)\./, "")
    .replace(/(?<=[a-z])_([a-z])/g, (_match, letter: string) => letter.toUpperCase());
}

export function sendProblem(exchange: Exchange, error: FairleadError): void {
  const problem = problemOf(error, exchange.id);
  const headers: OutgoingHttpHeaders = {
    "content-type": PROBLEM_TYPE,
    ...(error instanceof HttpError && error.headers),
  };
  if (problem.status === 401) headers["www-authenticate"] = 'Bearer realm="fairlead"';
  if (problem.status === 429 || problem.status === 503) {
    headers["retry-after"] = String(Math.ceil((error.retryAfterMs ?? 1000) / 1000));
  }
  exchange.send(problem.status, headers, `${JSON.stringify(problem)}\n`);
}

export function nothingAt(path: string): FairleadError {
  return new FairleadError("NOT_FOUND", `nothing is at ${quote(path)}; /openapi.json lists the routes`);
}

export function methodNotAllowed(method: string, allowed: string[]): HttpError {
  const allow = allowed.join(", ");
  const message = `${method} does not apply here; use ${allow}`;
  return new HttpError(405, "UNIMPLEMENTED", message, { reason: "METHOD_NOT_ALLOWED" }, { allow });
}

/** What the caller is told about anything thrown. A fault of our own is logged and not shown. */
export function explainFailure(error: unknown, exchange: Exchange, log: Log): FairleadError {
  if (exchange.signal.aborted) return exchange.signal.reason;
  if (error instanceof FairleadError) return error;
  log.error({ err: error, requestId: exchange.id }, "a request failed unexpectedly");
  return new FairleadError("INTERNAL", "the request failed unexpectedly; the site's log has the cause");
}
