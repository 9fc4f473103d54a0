import { once } from "node:events";
import type { DescMethod } from "@bufbuild/protobuf";
import {
  Server,
  type ServerDuplexStream,
  type ServerUnaryCall,
  type StatusObject,
  type sendUnaryData,
} from "@grpc/grpc-js";
import { sleep } from "../clock.ts";
import { FairleadError, messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import type { Caller } from "../security/caller.ts";
import type { Security } from "../security/security.ts";
import { hostPort } from "../settings.ts";
import { MIB } from "../units.ts";
import { decode, encode, type Outgoing, passThrough, pathOf } from "./codec.ts";
import type { AnyHandler, Call, Implementation } from "./handlers.ts";
import { standardServices } from "./standard-services.ts";
import { toStatus } from "./status.ts";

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
type Response = Outgoing<DescMethod["output"]>;

/** Serves the given services, with health and reflection beside them. */
export async function serve(options: ServerOptions): Promise<RunningServer> {
  const server = new Server({
    "grpc.max_receive_message_length": options.maxRequestBytes ?? 4 * MIB,
    "grpc.max_concurrent_streams": 1024,
    "grpc.keepalive_time_ms": 20_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.enable_channelz": 0,
  });
  const calls = new Calls(options);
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
      server.register<Buffer, Buffer>(pathOf(method), answer, passThrough, passThrough, kind);
    }
  }
  const address = hostPort(options.host, options.port);
  const port = await new Promise<number>((resolve, reject) => {
    server.bindAsync(address, options.security.serverCredentials(), (error, bound) =>
      error ? reject(cannotListen(address, error)) : resolve(bound),
    );
  });
  return {
    port,
    async stop() {
      calls.stop();
      const stopped = new AbortController();
      server.tryShutdown(() => stopped.abort());
      await sleep(STOP_GRACE_MS, stopped.signal);
      server.forceShutdown();
    },
  };
}

export function cannotListen(address: string, error: unknown): FairleadError {
  const text = messageOf(error);
  return text.includes("EADDRINUSE")
    ? new FairleadError(
        "FAILED_PRECONDITION",
        `${address} is already in use; stop what holds it, or choose another --port`,
        { reason: "PORT_IN_USE" },
      )
    : new FairleadError("FAILED_PRECONDITION", `cannot listen on ${address}: ${text}; check --host and --port`);
}

interface Route {
  method: DescMethod;
  read: (bytes: Buffer) => unknown;
  handle: AnyHandler;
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
    let watch: { signal: AbortSignal; release(): void } | undefined;
    try {
      const caller = this.#admit(method, call);
      const start = (): AbortSignal => {
        watch ??= this.#watch(call, caller);
        return watch.signal;
      };
      // Most unary calls never look at their signal, and making one costs a tenth of the call.
      const context: Call = {
        caller,
        get signal() {
          return start();
        },
      };
      respond(null, encode(method.output, (await handle(read(call.request), context)) as Response));
    } catch (error) {
      respond(this.#statusOf(method, error));
    } finally {
      watch?.release();
    }
  }

  async stream({ method, read, handle }: Route, call: ServerDuplexStream<Buffer, Buffer>): Promise<void> {
    let watch: { signal: AbortSignal; release(): void } | undefined;
    try {
      const caller = this.#admit(method, call);
      watch = this.#watch(call, caller);
      const { signal } = watch;
      const request = "request" in call ? read(call.request as Buffer) : requestsOf(call, read, signal);
      for await (const response of handle(request, { caller, signal }) as AsyncIterable<Response>) {
        if (!call.write(encode(method.output, response))) await once(call, "drain", { signal }).catch(() => {});
      }
      signal.throwIfAborted();
      call.end();
    } catch (error) {
      call.emit("error", this.#statusOf(method, error));
    } finally {
      watch?.release();
    }
  }

  stop(): void {
    this.#stopping = true;
    for (const controller of this.#watched) controller.abort(STOPPING);
  }

  #admit(method: DescMethod, call: ServerCall): Caller {
    if (this.#stopping) throw STOPPING;
    const authorization = call.metadata.get("authorization")[0]?.toString();
    return this.options.security.admit(method, authorization, () => call.getPeer());
  }

  #watch(call: ServerCall, caller: Caller): { signal: AbortSignal; release(): void } {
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

  #statusOf(method: DescMethod, error: unknown): StatusObject {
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
