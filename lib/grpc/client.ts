import { type DescMethod, type DescService, fromBinary, type MessageShape } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel } from "@bufbuild/protobuf/wkt";
import {
  type ChannelCredentials,
  type ChannelOptions,
  Client,
  connectivityState,
  credentials,
  Metadata,
  type StatusObject,
} from "@grpc/grpc-js";
import { LOCAL_BACKOFF } from "../backoff.ts";
import { Breaker, type BreakerState } from "../breaker.ts";
import { FairleadError } from "../errors.ts";
import { MIB } from "../units.ts";
import { encode, type Outgoing, passThrough, pathOf } from "./codec.ts";
import { fromStatus } from "./status.ts";

/** How a client secures its connection and proves who it is. */
export interface ClientAccess {
  /** Default: no TLS. */
  credentials?: ChannelCredentials;
  channelOptions?: ChannelOptions;
  /** The bearer token for calls that bring none of their own. */
  token?: string | (() => string | undefined);
}

export interface CallOptions {
  signal?: AbortSignal;
  /** A unary call's deadline, or how long a stream's first response may take; 10 s by default. */
  timeoutMs?: number;
  /** This call's bearer token; empty for none. */
  token?: string;
}

type Stub<Method extends DescMethod, Response> = Method["methodKind"] extends "unary"
  ? (request: Outgoing<Method["input"]>, options?: CallOptions) => Promise<Response>
  : (
      request: Method["methodKind"] extends "server_streaming"
        ? Outgoing<Method["input"]>
        : AsyncIterable<Outgoing<Method["input"]>>,
      options?: CallOptions,
    ) => AsyncIterable<Response>;

export type Stubs<Service extends DescService> = {
  [Name in keyof Service["method"]]: Stub<Service["method"][Name], MessageShape<Service["method"][Name]["output"]>>;
};

export type EncodedStubs<Service extends DescService> = {
  [Name in keyof Service["method"]]: Stub<Service["method"][Name], Buffer>;
};

const DEFAULT_TIMEOUT_MS = 10_000;

/**
 * A connection to one gRPC server: a deadline on every call, a retry policy on the idempotent ones, and a breaker
 * around them all. Every failure is a FairleadError.
 */
export class Upstream<Service extends DescService> {
  /** The service's methods. */
  readonly call: Stubs<Service>;
  /** The same, with responses left as bytes. */
  readonly encoded: EncodedStubs<Service>;
  readonly #breaker: Breaker;
  readonly #label: string;
  #client: Client;

  /** `name` is the upstream's name in breakers and errors, such as `router`; `address` is HOST:PORT. */
  constructor(
    private readonly service: Service,
    name: string,
    readonly address: string,
    private readonly access: ClientAccess = {},
  ) {
    this.#label = `the ${name.replace(/^./, (letter) => letter.toUpperCase())} at ${address}`;
    this.#breaker = new Breaker(name, { provesAlive: (error) => !isOutage(error) });
    this.#client = this.#open();
    this.call = this.stubs(service);
    this.encoded = this.#bind(service, (_method, bytes) => bytes) as EncodedStubs<Service>;
  }

  /** The methods of another service of the same server, such as ProcessService or Health. */
  stubs<Other extends DescService>(service: Other): Stubs<Other> {
    return this.#bind(service, (method, bytes) => fromBinary(method.output, bytes)) as Stubs<Other>;
  }

  get breaker(): BreakerState {
    return this.#breaker.state;
  }

  close(): void {
    this.#breaker.close();
    this.#client.close();
  }

  #open(): Client {
    const { typeName, methods } = this.service;
    const idempotent = methods
      .filter(({ idempotency }) => idempotency !== MethodOptions_IdempotencyLevel.IDEMPOTENCY_UNKNOWN)
      .map(({ name }) => ({ service: typeName, method: name }));
    const retryPolicy = {
      maxAttempts: 3,
      initialBackoff: "0.05s",
      maxBackoff: "0.2s",
      backoffMultiplier: 2,
      retryableStatusCodes: ["UNAVAILABLE"],
    };
    return new Client(this.address, this.access.credentials ?? credentials.createInsecure(), {
      "grpc.service_config": JSON.stringify({
        methodConfig: idempotent.length > 0 ? [{ name: idempotent, retryPolicy }] : [],
      }),
      "grpc.service_config_disable_resolution": 1,
      "grpc.initial_reconnect_backoff_ms": LOCAL_BACKOFF.firstMs,
      "grpc.max_reconnect_backoff_ms": LOCAL_BACKOFF.maxMs,
      "grpc.keepalive_time_ms": 10_000,
      "grpc.keepalive_timeout_ms": 20_000,
      "grpc.max_receive_message_length": 256 * MIB,
      "grpc-node.flow_control_window": 4 * MIB,
      "grpc.use_local_subchannel_pool": 1,
      "grpc.enable_http_proxy": 0,
      "grpc.enable_channelz": 0,
      ...this.access.channelOptions,
    });
  }

  #bind(service: DescService, read: (method: DescMethod, bytes: Buffer) => unknown): unknown {
    const stubs = service.methods.map((method) => [
      method.localName,
      method.methodKind === "unary"
        ? async (request: Outgoing<DescMethod["input"]>, options: CallOptions = {}) => {
            const bytes = encode(method.input, request);
            return read(method, await this.#breaker.run(() => this.#unary(method, bytes, options)));
          }
        : (request: unknown, options: CallOptions = {}) => this.#stream(method, request, options, read),
    ]);
    return Object.fromEntries(stubs);
  }

  #unary(method: DescMethod, request: Buffer, options: CallOptions): Promise<Buffer> {
    const { signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    return new Promise((resolve, reject) => {
      if (signal?.aborted) return reject(cancelled());
      const deadline = Date.now() + timeoutMs;
      const call = this.#client.makeUnaryRequest(
        pathOf(method),
        passThrough,
        passThrough,
        request,
        this.#metadata(options),
        { deadline },
        (error, response) => {
          signal?.removeEventListener("abort", cancel);
          if (response === undefined) reject(signal?.aborted ? cancelled() : this.#failure(error as StatusObject));
          else resolve(response);
        },
      );
      const cancel = (): void => call.cancel();
      signal?.addEventListener("abort", cancel);
    });
  }

  /** The breaker guards the stream up to its first response. Leaving the loop cancels the call. */
  async *#stream(
    method: DescMethod,
    request: unknown,
    options: CallOptions,
    read: (method: DescMethod, bytes: Buffer) => unknown,
  ): AsyncIterable<unknown> {
    const responses = this.#responses(method, request, options);
    try {
      for (let next = await this.#breaker.run(() => responses.next()); !next.done; next = await responses.next()) {
        yield read(method, next.value);
      }
    } finally {
      await responses.return(undefined);
    }
  }

  async *#responses(method: DescMethod, request: unknown, options: CallOptions): AsyncGenerator<Buffer> {
    const { signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    if (signal?.aborted) throw cancelled();
    const call = this.#client.makeBidiStreamRequest(pathOf(method), passThrough, passThrough, this.#metadata(options));
    let ownFailure: unknown;
    const fail = (error: unknown): void => {
      ownFailure ??= error;
      call.cancel();
    };
    const cancel = (): void => fail(cancelled());
    const timer = setTimeout(() => fail(this.#failure({ code: 4, details: "", metadata: new Metadata() })), timeoutMs);
    signal?.addEventListener("abort", cancel);
    call.on("error", () => {});
    const requests = (method.methodKind === "server_streaming" ? [request] : request) as AsyncIterable<Uint8Array>;
    (async () => {
      for await (const each of requests) {
        const failed = await new Promise((written) => call.write(encode(method.input, each), written));
        if (failed || call.destroyed) return;
      }
      call.end();
    })().catch(fail);
    try {
      for await (const bytes of call) {
        clearTimeout(timer);
        yield bytes;
      }
    } catch (error) {
      throw ownFailure ?? this.#failure(error as StatusObject);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", cancel);
      call.cancel();
    }
  }

  #metadata(options: CallOptions): Metadata {
    const own = this.access.token;
    const token = options.token ?? (typeof own === "function" ? own() : own);
    const metadata = new Metadata();
    if (!token) return metadata;
    if (!/^[!-~]+$/.test(token))
      throw new FairleadError("UNAUTHENTICATED", "the token holds characters that no token has; copy it again");
    metadata.set("authorization", `Bearer ${token}`);
    return metadata;
  }

  /** grpc-js waits forever on a peer that accepts TCP and stays silent, so such a channel is replaced. */
  #failure(status: StatusObject): FairleadError {
    const error = fromStatus(status, this.#label);
    if (
      error.code === "DEADLINE_EXCEEDED" &&
      this.#client.getChannel().getConnectivityState(false) === connectivityState.CONNECTING
    ) {
      this.#client.close();
      this.#client = this.#open();
    }
    return error;
  }
}

function cancelled(): FairleadError {
  return new FairleadError("CANCELLED", "the call was cancelled");
}

/** Whether a call failed for want of an answer, so that its outcome is unknown and it is worth trying again. */
export function isOutage(error: unknown): boolean {
  return error instanceof FairleadError && (error.code === "UNAVAILABLE" || error.code === "DEADLINE_EXCEEDED");
}
