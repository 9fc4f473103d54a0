import { randomUUID } from "node:crypto";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { FairleadError } from "../../lib/errors.ts";
import { KIB } from "../../lib/units.ts";

const COMPRESS_FROM_BYTES = KIB;

/** One request and its response. HTTP/2's compatibility classes are used under the types of HTTP/1.1. */
export class Exchange {
  readonly id: string;
  readonly method: string;
  /** Still percent-encoded, and never normalised: `..` is a valid name. */
  readonly path: string;
  readonly query: URLSearchParams;
  /** Aborts when the caller goes away, the response ends, or the Gateway stops. */
  readonly signal: AbortSignal;
  readonly #ended = new AbortController();

  constructor(
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
  ) {
    const given = this.header("x-request-id") ?? "";
    const [path = "", ...query] = (request.url ?? "").split("?");
    this.id = /^[\w.:=+/-]{1,128}$/.test(given) ? given : randomUUID();
    this.method = request.method ?? "";
    this.path = path;
    this.query = new URLSearchParams(query.join("?"));
    this.signal = this.#ended.signal;
    response.once("close", () => this.#ended.abort(CALLER_GONE));
    response.setHeader("x-request-id", this.id);
    response.setHeader("x-content-type-options", "nosniff");
    response.setHeader("cross-origin-resource-policy", "same-origin");
    response.setHeader("cache-control", "no-store");
  }

  header(name: string): string | undefined {
    const value = this.request.headers[name];
    return Array.isArray(value) ? value.join(", ") : value;
  }

  /** The caller's own bearer token. Empty, never undefined, for none: undefined would stand for the Gateway's. */
  get token(): string {
    return /^bearer +(.+)$/i.exec(this.header("authorization") ?? "")?.[1]?.trim() ?? "";
  }

  get peer(): string {
    return `${this.request.socket.remoteAddress}:${this.request.socket.remotePort}`;
  }

  abort(reason: FairleadError): void {
    this.#ended.abort(reason);
  }

  acceptsEncoding(encoding: string): boolean {
    return (this.header("accept-encoding") ?? "").split(",").some((item) => {
      const [name, weight = ""] = item.split(";").map((part) => part.trim().toLowerCase());
      return name === encoding && !/^q=0(\.0*)?$/.test(weight);
    });
  }

  /** Whether the caller already holds what has this entity tag. */
  holds(etag: string): boolean {
    const held = this.header("if-none-match")?.split(",") ?? [];
    return held.some((tag) => ["*", etag].includes(tag.trim().replace(/^W\//, "")));
  }

  /** A caller that is still sending does not get round to reading a refusal until its request is taken. */
  discardRequest(): void {
    this.request.resume();
  }

  send(status: number, headers: OutgoingHttpHeaders = {}, body?: string | Uint8Array): void {
    this.discardRequest();
    if (body !== undefined) this.response.setHeader("content-length", Buffer.byteLength(body));
    this.response.writeHead(status, headers);
    if (body === undefined || this.method === "HEAD") this.response.end();
    else this.response.end(body);
  }

  /** The same, compressed where that pays: operators reach the Gateway over satellite too. */
  async sendText(status: number, headers: OutgoingHttpHeaders, text: string): Promise<void> {
    const plain = { ...headers, vary: "accept-encoding" };
    if (text.length < COMPRESS_FROM_BYTES || !this.acceptsEncoding("gzip")) return this.send(status, plain, text);
    this.send(status, { ...plain, "content-encoding": "gzip" }, await promisify(gzip)(text, { level: 4 }));
  }
}

const CALLER_GONE = new FairleadError("CANCELLED", "the caller went away");
