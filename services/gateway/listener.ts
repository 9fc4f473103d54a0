import { once } from "node:events";
import { createServer as createHttp1Server, type RequestListener } from "node:http";
import { createServer as createHttp2Server, type ServerHttp2Session } from "node:http2";
import { createServer as createTcpServer, type Socket } from "node:net";
import { createServer as createTlsServer, type TLSSocket, type TlsOptions } from "node:tls";
import { cannotListen } from "../../lib/grpc/listen.ts";
import type { Security } from "../../lib/security/security.ts";
import { hostPort } from "../../lib/settings.ts";
import { MIB } from "../../lib/units.ts";

export interface Listener {
  /** New connections get this certificate; open ones carry on. */
  useTls(tls: TlsOptions): void;
  /** Takes no more connections. */
  stopAccepting(): void;
  /** Ends those that are open. */
  close(): void;
}

const MAX_CONNECTIONS = 4096;
const MAX_STREAMS_PER_CONNECTION = 256;
/** Long enough for a handshake over the slowest satellite link. */
const GREETING_TIMEOUT_MS = 30_000;
const REQUEST_TIMEOUT_MS = 900_000;
const IDLE_TIMEOUT_MS = 120_000;
const WINDOW_BYTES = MIB;
/** How HTTP/2's preface starts, and no method of HTTP/1.1 does. */
const HTTP2_START = "PRI";

/** Serves HTTP/1.1 and HTTP/2 on one port, with TLS or without. A bidirectional RPC needs HTTP/2. */
export async function listen(
  { host, port }: { host: string; port: number },
  tls: TlsOptions | undefined,
  guard: Security["guard"],
  handle: RequestListener,
): Promise<Listener> {
  const http1 = createHttp1Server(
    { headersTimeout: GREETING_TIMEOUT_MS, requestTimeout: REQUEST_TIMEOUT_MS, keepAliveTimeout: IDLE_TIMEOUT_MS },
    handle,
  );
  // Node enforces those timeouts only from this event on, and this server is handed its connections.
  http1.emit("listening");
  const http2 = createHttp2Server(
    { settings: { initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: MAX_STREAMS_PER_CONNECTION } },
    handle as never,
  );
  http2.on("session", (session: ServerHttp2Session) => {
    session.setLocalWindowSize(4 * WINDOW_BYTES);
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.close());
  });
  const serve = (socket: Socket, isHttp2: boolean): void => void (isHttp2 ? http2 : http1).emit("connection", socket);

  const secure =
    tls &&
    createTlsServer(
      { ...tls, ALPNProtocols: ["h2", "http/1.1"], handshakeTimeout: GREETING_TIMEOUT_MS },
      (socket: TLSSocket) => serve(socket, socket.alpnProtocol === "h2"),
    ).on("tlsClientError", (_error, socket) => socket.destroy());
  const front = secure ?? createTcpServer((socket) => detectProtocol(socket, serve));
  front.maxConnections = MAX_CONNECTIONS;
  guard(front);

  const sockets = new Set<Socket>();
  front.on("connection", (socket: Socket) => {
    sockets.add(socket.setNoDelay().setKeepAlive(true, GREETING_TIMEOUT_MS));
    socket.once("close", () => sockets.delete(socket));
  });

  await once(front.listen(port, host), "listening").catch((error) => {
    http1.close();
    throw cannotListen(hostPort(host, port), error);
  });
  // Running out of descriptors fails one accept, not the process.
  front.on("error", () => {});
  return {
    useTls: (next) => secure?.setSecureContext(next),
    stopAccepting: () => void front.close(),
    close() {
      http1.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

function detectProtocol(socket: Socket, serve: (socket: Socket, isHttp2: boolean) => void): void {
  const timer = setTimeout(() => socket.destroy(), GREETING_TIMEOUT_MS);
  const look = (): void => {
    const start: Buffer | null = socket.read(HTTP2_START.length);
    if (start === null) return;
    clearTimeout(timer);
    socket.off("readable", look);
    if (start.length < HTTP2_START.length) return void socket.destroy();
    socket.unshift(start);
    serve(socket, start.toString("latin1") === HTTP2_START);
  };
  socket
    .on("readable", look)
    .on("error", () => {})
    .once("close", () => clearTimeout(timer));
}
