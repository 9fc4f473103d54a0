import { once } from "node:events";
import type { DescMethod } from "@bufbuild/protobuf";
import {
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  ServerInterceptingCall,
  type ServerInterceptor,
  type ServerUnaryCall,
  type StatusObject,
  type sendUnaryData,
} from "@grpc/grpc-js";
import { sleep } from "../clock.ts";
import { FairleadError } from "../errors.ts";
import type { Log } from "../log.ts";
import type { Caller } from "../security/caller.ts";
import type { Security } from "../security/security.ts";
import { MIB } from "../units.ts";
import { decode, encode, type Outgoing, passThrough, pathOf } from "./codec.ts";
import type { AnyHandler, Call, Implementation } from "./handlers.ts";
import { boundLargeRequests, widenConnections } from "./large-requests.ts";
import { listen } from "./listen.ts";
import { standardServices } from "./standard-services.ts";
import { toStatus } from "./status.ts";

export { cannotListen } from "./listen.ts";

export interface ServerOptions {
  host: string;
  port: number;
  services: Implementation[];
  security: Security;
  log: Log;
  /** What gRPC health reports. Default: always serving. */
  ready?: () => boolean;
  /** The largest request; 4 MiB by default. */
  maxRequestBytes?: number;
}

export interface RunningServer {
  readonly port: number;
  /** Ends the streams, and lets unary calls finish for a few seconds. */
  stop(): Promise<void>;
}

const STOP_GRACE_MS = 3000;
const STOPPING = new FairleadError("UNAVAILABLE", "the process is stopping; try again", { reason: "STOPPING" });
const CALLER_GONE = new FairleadError("CANCELLED", "the caller went away");

type ServerCall = ServerUnaryCall<Buffer, Buffer> | ServerDuplexStream<Buffer, Buffer>;
type Opening = Pick<ServerCall, "metadata" | "getPeer">;
type Response = Outgoing<DescMethod["output"]>;

/** Serves the given services, with health and reflection beside them. */
export async function serve(options: ServerOptions): Promise<RunningServer> {
  const { maxRequestBytes = 4 * MIB } = options;
  const calls = new Calls(options);
  const methods = new Map<string, DescMethod>();
  const server = new Server({
    interceptors: [
      widenConnections(),
      boundLargeRequests(maxRequestBytes),
      ...(options.security.asksForTokens ? [admitEarly(calls, methods)] : []),
    ],
    "grpc.max_receive_message_length": maxRequestBytes,
    "grpc.max_concurrent_streams": 1024,
    "grpc.keepalive_time_ms": 20_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.enable_channelz": 0,
  });
  const own = options.services.map(({ service }) => service);
  for (const { service, handlers } of [...options.services, ...standardServices(own, options.ready ?? (() => true))]) {
    for (const method of service.methods) {
      const handler = handlers[method.localName];
      if (handler === undefined) throw new Error(`${pathOf(method)} has no handler`);
      const read =
        typeof handler === "function" ? (bytes: Buffer): unknown => decode(method.input, bytes) : passThrough;
      const route = { method, read, handle: typeof handler === "function" ? handler : handler.encoded };
      const kind =
        method.methodKind === "unary" ? "unary" : method.methodKind === "server_streaming" ? "serverStream" : "bidi";
      const answer = kind === "unary" ? calls.unary.bind(calls, route) : calls.stream.bind(calls, route);
      methods.set(pathOf(method), method);
      server.register<Buffer, Buffer>(pathOf(method), answer, passThrough, passThrough, kind);
    }
  }
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const listener = await listen(options, (socket) => injector.injectConnection(socket));
  return {
    port: listener.port,
    async stop() {
      listener.close();
      calls.stop();
      const stopped = new AbortController();
      server.tryShutdown(() => stopped.abort());
      await sleep(STOP_GRACE_MS, stopped.signal);
      server.forceShutdown();
    },
  };
}

/** Refuses a call on its headers. grpc-js would first read a stranger's whole request into memory. */
function admitEarly(calls: Calls, methods: Map<string, DescMethod>): ServerInterceptor {
  return ({ path }, call) =>
    new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata(metadata, proceed) {
            const refusal = calls.refusalOf(methods.get(path) as DescMethod, {
              metadata,
              getPeer: () => call.getPeer(),
            });
            if (refusal === undefined) proceed(metadata);
            else call.sendStatus(refusal);
          },
        }),
    });
}

interface Route {
  method: DescMethod;
  read: (bytes: Buffer) => unknown;
  handle: AnyHandler;
}

interface Watch {
  signal: AbortSignal;
  release(): void;
}

/**
 * Most unary calls never look at their signal, and making one costs a tenth of the call. This is a class because V8
 * keeps an object literal's getter in its old generation, and with it the whole call.
 */
class UnaryCall implements Call {
  #watch: Watch | undefined;

  constructor(
    readonly caller: Caller,
    private readonly startWatch: () => Watch,
  ) {}

  get signal(): AbortSignal {
    this.#watch ??= this.startWatch();
    return this.#watch.signal;
  }

  release(): void {
    this.#watch?.release();
  }
}

/** Runs handlers so that every call, whatever happens in it, ends with a status. */
class Calls {
  readonly #watched = new Set<AbortController>();
  #stopping = false;

  constructor(private readonly options: ServerOptions) {}

  async unary(
    { method, read, handle }: Route,
    call: ServerUnaryCall<Buffer, Buffer>,
    respond: sendUnaryData<Buffer>,
  ): Promise<void> {
    let context: UnaryCall | undefined;
    try {
      const caller = this.#admit(method, call);
      context = new UnaryCall(caller, () => this.#watch(call, caller));
      respond(null, encode(method.output, (await handle(read(call.request), context)) as Response));
    } catch (error) {
      respond(this.#failure(method, call, context?.caller, error));
    } finally {
      context?.release();
    }
  }

  async stream({ method, read, handle }: Route, call: ServerDuplexStream<Buffer, Buffer>): Promise<void> {
    let watch: Watch | undefined;
    let admitted: Caller | undefined;
    try {
      const caller = this.#admit(method, call);
      admitted = caller;
      watch = this.#watch(call, caller);
      const { signal } = watch;
      const request = "request" in call ? read(call.request as Buffer) : requestsOf(call, read, signal);
      for await (const response of handle(request, { caller, signal }) as AsyncIterable<Response>) {
        if (!call.write(encode(method.output, response))) await once(call, "drain", { signal }).catch(() => {});
      }
      signal.throwIfAborted();
      call.end();
    } catch (error) {
      call.emit("error", this.#failure(method, call, admitted, error));
    } finally {
      watch?.release();
    }
  }

  stop(): void {
    this.#stopping = true;
    for (const controller of this.#watched) controller.abort(STOPPING);
  }

  refusalOf(method: DescMethod, call: Opening): StatusObject | undefined {
    try {
      this.#admit(method, call);
      return undefined;
    } catch (error) {
      return this.#failure(method, call, undefined, error);
    }
  }

  #admit(method: DescMethod, call: Opening): Caller {
    if (this.#stopping) throw STOPPING;
    const authorization = call.metadata.get("authorization")[0]?.toString();
    return this.options.security.admit(method, authorization, () => call.getPeer());
  }

  #watch(call: ServerCall, caller: Caller): Watch {
    const controller = new AbortController();
    const unwatch = this.options.security.watch(caller, (refusal) => controller.abort(refusal));
    this.#watched.add(controller);
    call.on("cancelled", () => controller.abort(CALLER_GONE));
    if (call.cancelled || this.#stopping) controller.abort(call.cancelled ? CALLER_GONE : STOPPING);
    const release = (): void => {
      this.#watched.delete(controller);
      unwatch();
    };
    return { signal: controller.signal, release };
  }

  #failure(method: DescMethod, call: Opening, admitted: Caller | undefined, error: unknown): StatusObject {
    if (admitted !== undefined && error instanceof FairleadError && error.code === "PERMISSION_DENIED") {
      this.options.security.refused(error, admitted, { method: method.name, peer: call.getPeer() });
    }
    if (error instanceof FairleadError) return toStatus(error);
    this.options.log.error({ err: error, method: pathOf(method) }, "a call failed unexpectedly");
    return toStatus(new FairleadError("INTERNAL", "the call failed unexpectedly; the site's log has the cause"));
  }
}

/** A stream's requests until it ends or `signal` aborts. Node's own iterator would destroy the reply side too. */
async function* requestsOf(
  call: ServerDuplexStream<Buffer, Buffer>,
  read: Route["read"],
  signal: AbortSignal,
): AsyncIterable<unknown> {
  let wake = (): void => {};
  const changed = (): void => wake();
  call.on("readable", changed).on("end", changed);
  signal.addEventListener("abort", changed);
  while (!signal.aborted) {
    const bytes: Buffer | null = call.read();
    if (bytes !== null) yield read(bytes);
    else if (call.readableEnded) return;
    else
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
  }
}
