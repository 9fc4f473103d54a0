import { isIPv6, type Server, type Socket } from "node:net";
import { Server as TlsServer } from "node:tls";
import { FairleadError } from "../errors.ts";

export interface GuardLimits {
  /** Open connections from one address. */
  maxConnections: number;
  /** Of those, how many may be in their TLS handshake. */
  maxHandshakes: number;
  /** How long a handshake may take in all, however its bytes trickle in. */
  handshakeTimeoutMs: number;
}

export interface Guard {
  /**
   * Counts a connection against the site that it proved to be, no longer against its address, which a whole fleet may
   * share. A site's oldest connection gives way to its newest.
   */
  attribute(socket: Socket, site: string): void;
}

const CONNECTIONS_PER_SITE = 8;
/** The handshakes of all addresses together, as a multiple of one's. Past that the oldest gives way. */
const HANDSHAKE_SHARES = 16;

interface Connection {
  readonly socket: Socket;
  readonly address: string;
  timer?: NodeJS.Timeout;
  site?: string;
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.\d{1,3}){3})$/i.test(host);
}

/** Bounds what one peer can hold open on a `net`, `tls`, `http` or `http2` server. */
export function guardServer(
  server: Server,
  limits: GuardLimits,
  refused: (refusal: FairleadError, peer: string) => void,
): Guard {
  const secure = server instanceof TlsServer;
  // A TLS socket wraps the accepted one, and only their endpoints say which is which.
  const byEndpoints = new Map<string, Connection>();
  const byAddress = new Groups();
  const bySite = new Groups();
  const handshakes = new Groups();
  const allHandshakes = new Set<Connection>();

  const endHandshake = (connection: Connection): void => {
    clearTimeout(connection.timer);
    handshakes.delete(connection.address, connection);
    allHandshakes.delete(connection);
  };
  const forget = (connection: Connection): void => {
    endHandshake(connection);
    byAddress.delete(connection.address, connection);
    bySite.delete(connection.site ?? "", connection);
  };
  const drop = (connection: Connection | undefined, reason: string, message: string): void => {
    if (connection === undefined) return;
    forget(connection);
    connection.socket.destroy();
    refused(new FairleadError("RESOURCE_EXHAUSTED", message, { reason }), connection.address);
  };

  server.prependListener("connection", (socket: Socket) => {
    // Whoever reaches a plain listener on loopback is trusted with everything already.
    if (!secure && isLoopback(socket.remoteAddress ?? "")) return;
    const connection: Connection = { socket, address: networkOf(socket.remoteAddress ?? "") };
    const { address } = connection;
    if (byAddress.of(address).size >= limits.maxConnections) {
      return drop(
        connection,
        "TOO_MANY_CONNECTIONS",
        `${address} has all the connections that --max-connections allows`,
      );
    }
    if (handshakes.of(address).size >= limits.maxHandshakes) {
      return drop(connection, "TOO_MANY_HANDSHAKES", `${address} has all the handshakes that --max-handshakes allows`);
    }
    const endpoints = endpointsOf(socket);
    byEndpoints.set(endpoints, connection);
    byAddress.add(address, connection);
    socket.once("close", () => {
      if (byEndpoints.get(endpoints) === connection) byEndpoints.delete(endpoints);
      forget(connection);
    });
    if (!secure) return;
    if (allHandshakes.size >= limits.maxHandshakes * HANDSHAKE_SHARES) {
      drop(allHandshakes.values().next().value, "TOO_MANY_HANDSHAKES", "the oldest unfinished handshake gave way");
    }
    handshakes.add(address, connection);
    allHandshakes.add(connection);
    const late = (): void => drop(connection, "SLOW_HANDSHAKE", "a TLS handshake did not finish in time");
    connection.timer = setTimeout(late, limits.handshakeTimeoutMs).unref();
  });
  server.prependListener("secureConnection", (socket: Socket) => {
    const connection = byEndpoints.get(endpointsOf(socket));
    if (connection !== undefined) endHandshake(connection);
  });

  return {
    attribute(socket, site) {
      const connection = byEndpoints.get(endpointsOf(socket));
      if (connection === undefined || connection.site !== undefined) return;
      forget(connection);
      connection.site = site;
      bySite.add(site, connection);
      if (bySite.of(site).size <= CONNECTIONS_PER_SITE) return;
      const [oldest] = bySite.of(site);
      drop(oldest, "TOO_MANY_CONNECTIONS", `${site} has over ${CONNECTIONS_PER_SITE} connections; its oldest gave way`);
    },
  };
}

function endpointsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}

/** One IPv6 subscriber has a whole /64 to choose addresses from. */
export function networkOf(address: string): string {
  if (!isIPv6(address) || address.includes(".")) return address.replace(/^::ffff:/i, "");
  const [head = [], tail = []] = address.split("::").map((half) => half.split(":").filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail];
  return `${groups.slice(0, 4).join(":")}::/64`;
}

/** Connections by key, oldest first. A key with none takes no room. */
class Groups {
  readonly #groups = new Map<string, Set<Connection>>();

  of(key: string): Set<Connection> {
    return this.#groups.get(key) ?? new Set();
  }

  add(key: string, connection: Connection): void {
    this.#groups.set(key, this.of(key).add(connection));
  }

  delete(key: string, connection: Connection): void {
    const group = this.#groups.get(key);
    if (group?.delete(connection) && group.size === 0) this.#groups.delete(key);
  }
}
