import { once } from "node:events";
import {
  createSecureServer,
  createServer,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type ServerHttp2Session,
} from "node:http2";
import type { Socket } from "node:net";
import { type TLSSocket, Server as TlsServer } from "node:tls";
import {
  ConnectError,
  type ConnectRouter,
  createContextKey,
  createContextValues,
  type HandlerContext,
} from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { type Frame, SyncService } from "../../../gen/fairlead/v1/sync_pb.ts";
import { type Peer, peerKey } from "../../../lib/address.ts";
import { sleep } from "../../../lib/clock.ts";
import { Code, FairleadError } from "../../../lib/errors.ts";
import type { AnyHandler } from "../../../lib/grpc/handlers.ts";
import { cannotListen } from "../../../lib/grpc/listen.ts";
import { standardServices } from "../../../lib/grpc/standard-services.ts";
import { detailsOf } from "../../../lib/grpc/status.ts";
import type { ProcessContext } from "../../../lib/process/run.ts";
import { OPEN_CALLER } from "../../../lib/security/caller.ts";
import { bindingOf, hostPort } from "../../../lib/settings.ts";
import { KIB } from "../../../lib/units.ts";
import type { Router } from "../router.ts";
import { CONNECT_OPTIONS, HTTP2_OPTIONS, StreamWire, WINDOW_BYTES } from "./stream-wire.ts";

/** How long a connection may stay before its first call, and after its last, which has its status still to send. */
const FIRST_CALL_MS = 30_000;
const LAST_WORD_MS = 5000;
const STOP_GRACE_MS = 300;
/** What one without a good certificate may send: a health check, or a Hello, to be told what to mend. */
const STRANGER_BYTES = 32 * KIB;

/** One call's view of its connection. */
interface Line {
  socket: Socket;
  identify(): Peer | undefined;
  /** The call no longer keeps the connection open. */
  release(): void;
}

const LINE = createContextKey<Line>(undefined as never);

/** Serves Sync on an HTTP/2 server of our own, since grpc-js cannot widen a server's window. */
export async function listenSync(
  { settings, security, log }: ProcessContext,
  router: Router,
): Promise<{ stop(): Promise<void> }> {
  const tls = security.link.listenerTls();
  const options = { ...HTTP2_OPTIONS, settings: { ...HTTP2_OPTIONS.settings, maxConcurrentStreams: 8 }, noDelay: true };
  const server = tls === undefined ? createServer(options) : createSecureServer({ ...options, ...tls });
  const guard = security.guard(server);
  const sockets = new Map<string, Socket>();
  const sessions = new Map<ServerHttp2Session, { calls: Set<unknown>; timer: NodeJS.Timeout }>();
  const strangers = new WeakSet<ServerHttp2Session>();
  const endAfter = (session: ServerHttp2Session, ms: number): NodeJS.Timeout => setTimeout(() => session.destroy(), ms);

  const lineOf = ({ stream }: Http2ServerRequest): Line => {
    const session = stream.session as ServerHttp2Session;
    const outer = session.socket as TLSSocket;
    const state = sessions.get(session);
    const release = (): void => {
      if (state?.calls.delete(stream) && state.calls.size === 0 && !session.destroyed)
        state.timer = endAfter(session, LAST_WORD_MS);
    };
    // A stranger's calls do not keep its connection open.
    if (!strangers.has(session)) {
      clearTimeout(state?.timer);
      state?.calls.add(stream);
    }
    stream.on("close", release);
    const socket = sockets.get(endpointOf(outer)) as Socket;
    const identify = (): Peer => {
      const peer = security.link.identify(outer);
      guard.attribute(outer, peerKey(peer));
      return peer;
    };
    return { socket, identify: tls === undefined ? () => undefined : identify, release };
  };

  const adapterFor = (readMaxBytes: number): ReturnType<typeof connectNodeAdapter> =>
    connectNodeAdapter({
      ...CONNECT_OPTIONS,
      readMaxBytes,
      connect: false,
      grpcWeb: false,
      routes: (routes) => addServices(routes, router),
      contextValues: (request) => createContextValues().set(LINE, lineOf(request as Http2ServerRequest)),
    });
  const [handle, handleStranger] = [adapterFor(CONNECT_OPTIONS.readMaxBytes), adapterFor(STRANGER_BYTES)];
  server.on("request", (request: Http2ServerRequest, response: Http2ServerResponse) => {
    const session = request.stream.session as ServerHttp2Session | undefined;
    response.sendDate = false;
    // A call can still be read from a connection that was reset, which by then has no address.
    if (session === undefined || session.destroyed || !sockets.has(endpointOf(session.socket))) session?.destroy();
    else (strangers.has(session) ? handleStranger : handle)(request, response);
  });
  server.prependListener("connection", (socket: Socket) => {
    const endpoint = endpointOf(socket);
    sockets.set(endpoint, socket.setNoDelay(true));
    socket.once("close", () => sockets.get(endpoint) === socket && sockets.delete(endpoint));
  });
  server.on("session", (session: ServerHttp2Session) => {
    const state = { calls: new Set(), timer: endAfter(session, FIRST_CALL_MS) };
    sessions.set(session, state);
    try {
      if (tls !== undefined) security.link.identify(session.socket as TLSSocket);
      session.setLocalWindowSize(WINDOW_BYTES);
    } catch {
      strangers.add(session);
    }
    session.once("close", () => {
      clearTimeout(state.timer);
      sessions.delete(session);
    });
  });

  const { host, port } = bindingOf(settings, "sync");
  await once(server.listen({ host, port, backlog: 4096 }), "listening").catch((error) => {
    throw cannotListen(hostPort(host, port), error);
  });
  server.on("error", (error) => log.warn(`cannot accept a link: ${error.message}`));
  const unwatch = security.onChange(() => {
    if (server instanceof TlsServer) server.setSecureContext(security.link.listenerTls() ?? {});
  });
  return {
    async stop() {
      unwatch();
      server.close();
      if (sessions.size > 0) await sleep(STOP_GRACE_MS);
      for (const socket of sockets.values()) socket.destroy();
    },
  };
}

function endpointOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}

function addServices(routes: ConnectRouter, router: Router): void {
  routes.rpc(SyncService.method.sync, async function* (requests, { values }) {
    const { socket, identify, release } = values.get(LINE);
    let responses: AsyncIterable<{ frame: Frame }> | undefined;
    const open = (outgoing: AsyncIterable<{ frame: Frame }>): typeof requests => {
      responses = outgoing;
      return requests;
    };
    const wire = new StreamWire({ open, socket, identify, closed: release });
    router.admissions.accept(wire);
    yield* responses ?? [];
    throw toConnectError(wire.why);
  });
  const ready = (): boolean => router.ready && router.backend.refusal() === undefined;
  for (const { service, handlers } of standardServices([SyncService], ready)) {
    for (const method of service.methods) {
      const handler = handlers[method.localName] as AnyHandler;
      const unary = async (request: unknown, { signal }: HandlerContext): Promise<unknown> => {
        try {
          return await handler(request, { caller: OPEN_CALLER, signal });
        } catch (error) {
          throw toConnectError(error);
        }
      };
      // Anyone may ask whether the site is serving. What stays open is for those with a certificate.
      async function* stream(request: unknown, { signal, values }: HandlerContext): AsyncIterable<unknown> {
        try {
          values.get(LINE).identify();
          yield* handler(request, { caller: OPEN_CALLER, signal }) as AsyncIterable<unknown>;
        } catch (error) {
          throw toConnectError(error);
        }
      }
      routes.rpc(method as never, (method.methodKind === "unary" ? unary : stream) as never);
    }
  }
}

function toConnectError(error: unknown): unknown {
  if (!(error instanceof FairleadError)) return error;
  return new ConnectError(error.message, Code[error.code], undefined, detailsOf(error));
}
