import type { DescMethod, DescService, MessageShape } from "@bufbuild/protobuf";
import type { Caller } from "../security/caller.ts";
import type { Outgoing } from "./codec.ts";

export interface Call {
  readonly caller: Caller;
  /** Aborts when the caller goes away, its token is revoked, or the server stops. */
  readonly signal: AbortSignal;
}

type Handler<Method extends DescMethod, Request> = Method["methodKind"] extends "unary"
  ? (request: Request, call: Call) => Outgoing<Method["output"]> | Promise<Outgoing<Method["output"]>>
  : (
      request: Method["methodKind"] extends "server_streaming" ? Request : AsyncIterable<Request>,
      call: Call,
    ) => AsyncIterable<Outgoing<Method["output"]>>;

/** A function for each method. One written as `{ encoded }` gets its requests as bytes. */
export type Handlers<Service extends DescService> = {
  [Name in keyof Service["method"]]:
    | Handler<Service["method"][Name], MessageShape<Service["method"][Name]["input"]>>
    | { encoded: Handler<Service["method"][Name], Buffer> };
};

export type AnyHandler = (request: unknown, call: Call) => unknown;

export interface Implementation {
  readonly service: DescService;
  readonly handlers: Record<string, AnyHandler | { encoded: AnyHandler }>;
}

export function implement<Service extends DescService>(service: Service, handlers: Handlers<Service>): Implementation {
  return { service, handlers: handlers as Implementation["handlers"] };
}
