import { readFileSync } from "node:fs";
import type { Socket } from "node:net";
import { unescape as decode } from "node:querystring";
import type { ConnectionOptions } from "node:tls";
import { type ChannelModel, connect, credentials } from "amqplib";
import { FairleadError, messageOf, quote } from "../errors.ts";
import { KIB } from "../units.ts";

const DIAL_LIMIT_MS = 5000;
/** A silent broker is given up after two to three times this. A URL may say otherwise, with `?heartbeat=`. */
const HEARTBEAT_SECONDS = 5;

/** A broker's URL without its user and password, for logs and errors. */
export function describeBroker(url: string): string {
  const { protocol, host, pathname, search, hash } = new URL(url);
  // An unescaped / ? or # in a password makes parts of it read as the host and path.
  if ((pathname + search + hash).includes("@")) return "a URL with a stray @ (percent-encode its password and vhost)";
  return `${protocol}//${host}${pathname}`;
}

/**
 * Opens one connection, which `signal` cuts. For `amqps://`, the URL may name PEM files as RabbitMQ's own clients
 * do: `?cacertfile=`, `certfile=` and `keyfile=`.
 */
export async function dial(
  url: string,
  name: string,
  signal: AbortSignal,
  tls?: ConnectionOptions,
): Promise<ChannelModel> {
  const parts = new URL(url);
  if (!parts.searchParams.has("heartbeat")) parts.searchParams.set("heartbeat", String(HEARTBEAT_SECONDS));
  const pem = (key: string): Buffer | undefined => {
    const file = parts.searchParams.get(key);
    return file === null ? undefined : readFileSync(file);
  };
  const user = decode(parts.username) || "guest";
  try {
    const socket = { signal, noDelay: true, timeout: DIAL_LIMIT_MS, writableHighWaterMark: 256 * KIB };
    const connection = await connect(parts.href, {
      ...socket,
      ca: pem("cacertfile"),
      cert: pem("certfile"),
      key: pem("keyfile"),
      ...tls,
      // amqplib itself would decode a password as Latin-1.
      credentials: credentials.plain(user, parts.username === "" ? "guest" : decode(parts.password)),
      clientProperties: { connection_name: name },
    });
    const { stream } = connection.connection as { stream?: Socket };
    // A close that came in one read with the handshake's end was announced before anyone could listen.
    if (stream?.writableEnded) {
      stream.destroy();
      throw new Error("it closed the connection as soon as it was open");
    }
    gatherWrites(stream);
    return connection;
  } catch (error) {
    throw explain(error, parts, user);
  }
}

/** amqplib writes each frame alone. Those of one turn of the event loop are sent in one system call instead. */
function gatherWrites(socket: Socket | undefined): void {
  if (socket === undefined) return;
  const write = socket.write.bind(socket);
  socket.write = (chunk: Uint8Array | string): boolean => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(chunk);
  };
}

function explain(error: unknown, url: URL, user: string): FairleadError {
  const at = `RabbitMQ at ${describeBroker(url.href)}`;
  const text = messageOf(error);
  if (/ACCESS.REFUSED/.test(text)) {
    const message = `${at} refused the credentials of the user ${quote(user)}; check the user name and password in the URL`;
    return new FairleadError("UNAUTHENTICATED", message, { reason: "BROKER_CREDENTIALS" });
  }
  if (text.startsWith("Expected ConnectionOpenOk")) {
    const vhost = quote(decode(url.pathname.slice(1)) || "/");
    const message = `${at} has no vhost ${vhost}, or the user ${quote(user)} has no permissions on it; see rabbitmqctl add_vhost and set_permissions`;
    return new FairleadError("PERMISSION_DENIED", message, { reason: "BROKER_VHOST" });
  }
  const mend = /certificate/i.test(text)
    ? "; name the broker as its certificate does, and its authority with ?cacertfile=FILE in the URL"
    : "";
  return brokerDown(`${at} cannot be reached: ${text}${mend}`);
}

export function brokerDown(message: string): FairleadError {
  return new FairleadError("UNAVAILABLE", message, { reason: "BROKER_UNAVAILABLE", retryAfterMs: 500 });
}
