import type { OutgoingHttpHeaders } from "node:http";
import type { CallOptions } from "../../../lib/grpc/client.ts";
import type { Exchange } from "../exchange.ts";
import type { Gateway } from "../gateway.ts";
import type { Field, Fields, Shape } from "../json/shape.ts";

export type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";

/** A request that has been read and checked. */
export interface Call<Parameters, Body> extends Gateway {
  readonly exchange: Exchange;
  /** Those of the path and of the query. */
  readonly parameters: Parameters;
  readonly body: Body;
  /** For a call on the caller's behalf. */
  readonly options: CallOptions;
}

/** A result with headers, or with a status other than the route's first. */
export class Reply<Result> {
  constructor(
    readonly status: number,
    readonly headers: OutgoingHttpHeaders,
    readonly result?: Result,
  ) {}
}

/** One operation. The same object serves requests and writes its entry in the OpenAPI document. */
export interface Route<Parameters = Fields, Body = unknown, Result = unknown> {
  id: string;
  method: Method;
  /** With `{name}` for a parameter. */
  path: string;
  summary: string;
  description?: string;
  /** It needs no token. */
  open?: boolean;
  /** Those that the path does not name come from the query. */
  parameters?: Field[];
  /** The request headers that it heeds, and what each does. */
  headers?: Record<string, string>;
  body?: Shape<Body>;
  /** No body at all stands for `{}`. Elsewhere it is refused: an empty file must not blank a registration. */
  bodyOptional?: boolean;
  /** It takes messages, so its body may be as large as they are. */
  large?: boolean;
  /** The JSON that it answers with. */
  result?: Shape<Result>;
  /** Instead of `result`: the handler writes a response of this media type itself. */
  produces?: string;
  /** Its successes, the usual one lowest. */
  statuses: Record<number, string>;
  /** The response headers of its successes. */
  answerHeaders?: Record<string, string>;
  /** Its refusals, beyond those of every route. */
  refusals?: Record<number, string>;
  handle(call: Call<Parameters, Body>): Promise<NoInfer<Result | Reply<Result>>>;
}

export function route<Parameters, Body, Result>(definition: Route<Parameters, Body, Result>): Route {
  return definition as Route;
}

export function isInPath({ path }: Route, { name }: Field): boolean {
  return path.includes(`{${name}}`);
}
