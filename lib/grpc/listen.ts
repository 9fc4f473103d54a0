import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { createServer as createTlsServer, Server as TlsServer } from "node:tls";
import { FairleadError, messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import type { Security } from "../security/security.ts";
import { hostPort } from "../settings.ts";

export interface Listener {
  readonly port: number;
  /** Takes no more connections. Those handed over stay open. */
  close(): void;
}

/** Accepts connections on behalf of grpc-js, which can neither bound them nor take a new certificate while it runs. */
export async function listen(
  { host, port, security, log }: { host: string; port: number; security: Security; log: Log },
  accept: (socket: Socket) => void,
): Promise<Listener> {
  const tls = security.gatewayTls();
  const handOver = (socket: Socket): void => {
    if (server.listening) accept(socket.on("error", () => {}));
    else socket.destroy();
  };
  const server =
    tls === undefined
      ? createServer({ noDelay: true }, handOver)
      : createTlsServer({ ...tls, noDelay: true, ALPNProtocols: ["h2"] }, handOver);
  security.guard(server);
  await once(server.listen(port, host), "listening").catch((error) => {
    throw cannotListen(hostPort(host, port), error);
  });
  server.on("error", (error) => log.warn(`cannot accept a connection: ${error.message}`));
  const unwatch = security.onChange(() => {
    if (server instanceof TlsServer) server.setSecureContext(security.gatewayTls() ?? {});
  });
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      unwatch();
      server.close();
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
