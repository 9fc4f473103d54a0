import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { systemClock } from "../clock.ts";
import { Flow } from "./flow.ts";
import { type LinkProfile, PROFILES, type ProfileName } from "./profiles.ts";

const LOOPBACK = "127.0.0.1";

/** `up` is from the side that dials. */
export type Direction = "up" | "down";

export interface RelayOptions {
  /** The loopback port that connections are passed on to. */
  to: number;
  /** `lan` by default. */
  profile?: ProfileName | LinkProfile;
  /** The port to listen on; any free one by default. */
  port?: number;
  /** Sees every chunk as it is taken from its sender. Connections are numbered from 1. */
  tap?: (direction: Direction, chunk: Buffer, connection: number) => void;
}

interface Connection extends Record<Direction, Flow> {
  sockets: Socket[];
}

/** A loopback TCP relay that delays, limits, cuts and silences its connections, and counts their bytes. */
export class Relay {
  /** TCP payload taken from the senders, whether or not it arrived. */
  readonly bytes = { up: 0, down: 0, total: 0 };
  /** Connections tried, refused ones included. */
  dials = 0;
  /** When the first connection since the last `resetCounts` was let in, by `performance.now()`. */
  firstConnectionMs: number | undefined;
  readonly #server = createServer({ noDelay: true }, (dialler) => this.#accept(dialler));
  readonly #connections = new Set<Connection>();
  #profile: LinkProfile = PROFILES.lan;
  #newConnections: "carried" | "refused" | "silent" = "carried";
  #cutAtBytes = Number.POSITIVE_INFINITY;
  #hasCut = (): void => {};
  #port = 0;

  private constructor(private readonly options: RelayOptions) {}

  static async start(options: RelayOptions): Promise<Relay> {
    const relay = new Relay(options);
    relay.setProfile(options.profile ?? "lan");
    await once(relay.#server.listen(options.port ?? 0, LOOPBACK), "listening");
    relay.#port = (relay.#server.address() as AddressInfo).port;
    return relay;
  }

  get port(): number {
    return this.#port;
  }

  /** What to give as `--upstream`. */
  get url(): string {
    return `http://${LOOPBACK}:${this.#port}`;
  }

  /** How many connections still have an end open. */
  get open(): number {
    return this.#connections.size;
  }

  /** Applies to open connections too. Each connection has the whole rate to itself. */
  setProfile(profile: ProfileName | LinkProfile): void {
    this.#profile = typeof profile === "string" ? PROFILES[profile] : profile;
  }

  /** Resets every open connection, and loses what was on its way. New ones are let in. */
  cut(): void {
    for (const connection of this.#connections) {
      connection.up.silence();
      connection.down.silence();
      for (const socket of connection.sockets) reset(socket);
    }
    this.#connections.clear();
  }

  /** Cuts once, as soon as this many more bytes have been taken from the senders, and then resolves. */
  cutAfter(bytes: number): Promise<void> {
    this.#cutAtBytes = this.bytes.total + bytes;
    return new Promise((resolve) => {
      this.#hasCut = resolve;
    });
  }

  /** Cuts, and resets every new connection until `restore`. */
  refuse(): void {
    this.#newConnections = "refused";
    this.cut();
  }

  /** Leaves the open connections half-open for good: nothing more crosses, and nobody is told. New ones work. */
  silence(direction: Direction | "both" = "both"): void {
    for (const connection of this.#connections) {
      if (direction !== "down") connection.up.silence();
      if (direction !== "up") connection.down.silence();
    }
  }

  /** Silences the open connections, and every new one until `restore`. */
  blackhole(): void {
    this.#newConnections = "silent";
    this.silence();
  }

  /** Carries new connections again. */
  restore(): void {
    this.#newConnections = "carried";
  }

  resetCounts(): void {
    this.#cutAtBytes -= this.bytes.total;
    Object.assign(this.bytes, { up: 0, down: 0, total: 0 });
    this.dials = 0;
    this.firstConnectionMs = undefined;
  }

  async close(): Promise<void> {
    this.refuse();
    await new Promise((closed) => this.#server.close(closed));
  }

  #accept(dialler: Socket): void {
    const number = ++this.dials;
    dialler.on("error", () => {});
    if (this.#newConnections === "refused") {
      reset(dialler);
      return;
    }
    const nowMs = systemClock.now();
    this.firstConnectionMs ??= nowMs;
    const listener = connect({ host: LOOPBACK, port: this.options.to, noDelay: true }).on("error", () => {});
    const profile = (): LinkProfile => this.#profile;
    // TCP's own handshake takes a round trip before the dialler may send.
    const openMs = nowMs + this.#profile.roundTripMs;
    const connection: Connection = {
      up: new Flow(dialler, listener, profile, openMs, () => listener.destroySoon()),
      down: new Flow(listener, dialler, profile, openMs, () => dialler.destroySoon()),
      sockets: [dialler, listener],
    };
    this.#connections.add(connection);
    for (const socket of connection.sockets) {
      socket.on("data", (chunk: Buffer) => this.#count(socket === dialler ? "up" : "down", chunk, number));
      socket.on("close", () => dialler.destroyed && listener.destroyed && this.#connections.delete(connection));
    }
    if (this.#newConnections === "silent") this.silence();
  }

  #count(direction: Direction, chunk: Buffer, connection: number): void {
    this.bytes[direction] += chunk.length;
    this.bytes.total += chunk.length;
    this.options.tap?.(direction, chunk, connection);
    if (this.bytes.total < this.#cutAtBytes) return;
    this.#cutAtBytes = Number.POSITIVE_INFINITY;
    this.cut();
    this.#hasCut();
  }
}

/** Only an established socket that is not already closing can send a reset. */
function reset(socket: Socket): void {
  if (socket.readyState === "open") socket.resetAndDestroy();
  else socket.destroy();
}
