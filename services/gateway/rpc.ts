import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { ConnectError, createConnectRouter, createContextKey, createContextValues } from "@connectrpc/connect";
import {
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Code, FairleadError, invalid, quote } from "../../lib/errors.ts";
import { type CallOptions, isOutage, type Upstream } from "../../lib/grpc/client.ts";
import { detailsOf } from "../../lib/grpc/status.ts";
import { chunksOf } from "./bodies.ts";
import type { Exchange } from "./exchange.ts";
import { authenticate, type Gateway, type Serve } from "./gateway.ts";
import { explainFailure } from "./problem.ts";
import { CALL_TIMEOUT_MS, MAX_WAIT_MS, onBehalfOf, PROCESSES, type Site } from "./site.ts";

const { takeFailures, settleFailures, resubmit, fetch, receive, publishStream } = RouterService.method;
const BETWEEN_PROCESSES: DescMethod[] = [takeFailures, settleFailures, resubmit];
const WAITING: DescMethod[] = [fetch, receive, publishStream];
const TIMEOUTS_MS = new Map<DescMethod, number>([
  [fetch, MAX_WAIT_MS + CALL_TIMEOUT_MS],
  [ProcessService.method.backup, 3_600_000],
]);
const SERVICES: DescService[] = [RouterService, RegistryService, FeedbackService, ProcessService];

const CLIENT_METHODS: DescMethod[] = SERVICES.flatMap(({ methods }) => methods).filter(
  (method) => !BETWEEN_PROCESSES.includes(method),
);

type Stub = (request: unknown, options: CallOptions) => unknown;
type Context = { signal: AbortSignal; values: ReturnType<typeof createContextValues> };
type AnyUpstream = Pick<Upstream<DescService>, "stubs">;

const EXCHANGE = createContextKey<Exchange | undefined>(undefined);

/** Serves every client-facing RPC over Connect, gRPC-Web and gRPC, by passing it on with its caller's token. */
export function rpcs(gateway: Gateway): Serve {
  const router = createConnectRouter({
    acceptCompression: [compressionGzip],
    readMaxBytes: gateway.bodies.maxBytes,
    jsonOptions: { ignoreUnknownFields: false },
    maxTimeoutMs: 2 ** 31 - 1,
  });
  for (const method of CLIENT_METHODS) router.rpc(method as never, forward(gateway, method) as never);
  const handlers = new Map(router.handlers.map((handler) => [handler.requestPath, handler]));

  return async (exchange) => {
    const handler = handlers.get(exchange.path);
    if (handler === undefined) throw new FairleadError("NOT_FOUND", `the Gateway has no RPC ${quote(exchange.path)}`);
    const values = createContextValues().set(EXCHANGE, exchange);
    const request = universalRequestFromNodeRequest(exchange.request, exchange.response, undefined, values);
    const response = await handler({ ...request, body: bodyOf(gateway, exchange, handler.method) });
    // With status 200, the request may be read only as the response is written.
    if (response.status !== 200) exchange.discardRequest();
    // Connect waits for an event that a response never emits.
    const closed = new Promise((resolve) => exchange.response.once("close", resolve));
    await Promise.race([universalResponseToNodeResponse(response, exchange.response), closed]);
  };
}

/** A refusal fails the read, so that Connect writes it in whichever protocol the caller speaks. */
async function* bodyOf(gateway: Gateway, exchange: Exchange, method: DescMethod): AsyncIterable<Uint8Array> {
  try {
    authenticate(gateway, exchange);
    // A stream of requests has no end to bound, and Connect bounds each one.
    yield* method.methodKind === "bidi_streaming" ? chunksOf(exchange) : gateway.bodies.read(exchange);
  } catch (error) {
    throw connectErrorOf(explainFailure(error, exchange, gateway.log));
  }
}

function forward({ site, log }: Gateway, method: DescMethod): (request: unknown, context: Context) => unknown {
  const call = async (request: unknown, { signal, values }: Context): Promise<unknown> => {
    const exchange = values.get(EXCHANGE) as Exchange;
    signal.throwIfAborted();
    signal.addEventListener("abort", () => exchange.abort(new FairleadError("CANCELLED", "the call has ended")));
    const upstreams = await upstreamsFor(site, method, exchange);
    for (const upstream of upstreams) {
      const stub = upstream.stubs(method.parent)[method.localName] as Stub;
      try {
        return await stub(request, onBehalfOf(exchange, TIMEOUTS_MS.get(method)));
      } catch (error) {
        if (!isOutage(error) || upstream === upstreams.at(-1)) throw error;
      }
    }
  };
  const failure = (error: unknown, { signal, values }: Context): ConnectError => {
    if (signal.aborted) return ConnectError.from(signal.reason);
    if (error instanceof ConnectError) return error;
    return connectErrorOf(explainFailure(error, values.get(EXCHANGE) as Exchange, log));
  };
  if (method.methodKind === "unary") {
    return (request, context) => call(request, context).catch((error) => Promise.reject(failure(error, context)));
  }
  return async function* (request, context) {
    try {
      const begun = method.methodKind === "server_streaming" ? request : await begin(request as AsyncIterable<unknown>);
      if (begun !== undefined) yield* (await call(begun, context)) as AsyncIterable<unknown>;
    } catch (error) {
      throw failure(error, context);
    }
  };
}

/** Waits for a stream's first request, so that a caller's silence is not taken for the Router's. */
async function begin(requests: AsyncIterable<unknown>): Promise<AsyncIterable<unknown> | undefined> {
  const iterator = requests[Symbol.asyncIterator]();
  const first = await iterator.next();
  if (first.done) return undefined;
  return (async function* () {
    yield first.value;
    yield* { [Symbol.asyncIterator]: () => iterator };
  })();
}

/** The processes that can answer, in the order to try them. */
async function upstreamsFor(site: Site, method: DescMethod, exchange: Exchange): Promise<AnyUpstream[]> {
  if (WAITING.includes(method)) return [await site.routerToWaitOn(exchange)];
  if (method.parent === RouterService) return [site.router];
  if (method.parent === RegistryService) return [site.registry];
  if (method.parent === FeedbackService) return [site.feedback];
  if (method === ProcessService.method.getCaller) return PROCESSES.map((name) => site[name]);
  const named = exchange.header("fairlead-process") ?? "router";
  const name = PROCESSES.find((each) => each === named);
  if (name === undefined) throw invalid("Fairlead-Process", `${quote(named)} is not one of ${PROCESSES.join(", ")}`);
  return [site[name]];
}

function connectErrorOf(error: FairleadError): ConnectError {
  return new ConnectError(error.message, Code[error.code], undefined, detailsOf(error));
}
