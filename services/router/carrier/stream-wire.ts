import type { Socket } from "node:net";
import { create } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { type Frame, FrameSchema } from "../../../gen/fairlead/v1/sync_pb.ts";
import { ErrorInfoSchema } from "../../../gen/google/rpc/status_pb.ts";
import type { Peer } from "../../../lib/address.ts";
import { codeName, FairleadError, messageOf, printable } from "../../../lib/errors.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import { broken, MAX_FRAME_BYTES, violation, type Wire } from "../link/wire.ts";

/** With HTTP/2's own 64 KiB, a 600 ms round trip would cap the link at 112 kB/s. The Pacer decides what is in flight. */
export const WINDOW_BYTES = 8 * MIB;
export const HTTP2_OPTIONS = { settings: { initialWindowSize: WINDOW_BYTES }, maxSessionMemory: 32 };
/** Frames are compressed already, and an uncompressed limit is the only one that a peer cannot inflate past. */
export const CONNECT_OPTIONS = { acceptCompression: [], readMaxBytes: MAX_FRAME_BYTES + 64 };

/** Far more than the Pacer lets out. Only a peer that sends and never reads can reach it. */
const MAX_QUEUED_FRAMES = 8192;

export interface StreamEnds {
  /** Given what this end sends, gives what the other does. */
  open(outgoing: AsyncIterable<{ frame: Frame }>): AsyncIterable<{ frame?: Frame }>;
  /** The TCP socket, beneath any TLS. */
  socket: Pick<Socket, "bytesRead" | "bytesWritten" | "remoteAddress">;
  identify(): Peer | undefined;
  /** What the carrier knows of why the stream failed, if it knows better than the stream does. */
  failure?(): FairleadError | undefined;
  closed(): void;
}

/** A Sync stream as a Wire, at either of its ends. */
export class StreamWire implements Wire {
  readonly frames: AsyncIterable<Frame>;
  /** Why this end closed it, once it has. */
  why: FairleadError | undefined;
  readonly #changed = new Signal();
  #queued: Frame[] = [];

  constructor(private readonly ends: StreamEnds) {
    this.frames = this.#incoming(ends.open(this.#outgoing()));
  }

  get sentBytes(): number {
    return this.ends.socket.bytesWritten || 0;
  }

  get receivedBytes(): number {
    return this.ends.socket.bytesRead || 0;
  }

  get address(): string | undefined {
    return this.ends.socket.remoteAddress;
  }

  identify(): Peer | undefined {
    return this.ends.identify();
  }

  send(frame: Frame): void {
    if (this.#queued.push(frame) > MAX_QUEUED_FRAMES) this.close(broken("the other site has stopped reading"));
    this.#changed.notify();
  }

  close(error: FairleadError): void {
    if (this.why !== undefined) return;
    this.why = error;
    this.#queued = this.#queued.filter(({ kind }) => kind.case === "wait" || kind.case === "ack").slice(-1);
    this.#changed.notify();
    this.ends.closed();
  }

  async *#outgoing(): AsyncIterable<{ frame: Frame }> {
    for (;;) {
      const frame = this.#queued.shift();
      if (frame !== undefined) yield { frame };
      else if (this.why !== undefined) return;
      else await this.#changed.wait();
    }
  }

  async *#incoming(messages: AsyncIterable<{ frame?: Frame }>): AsyncIterable<Frame> {
    try {
      for await (const { frame } of messages) yield frame ?? create(FrameSchema);
    } catch (error) {
      throw explain(error, this.ends.failure?.());
    }
    if (this.why !== undefined) throw this.why;
  }
}

function explain(error: unknown, known: FairleadError | undefined): FairleadError {
  if (!(error instanceof ConnectError)) {
    const lost = /^(ERR_STREAM_PREMATURE_CLOSE|ECONNRESET|EPIPE)$/.test((error as NodeJS.ErrnoException).code ?? "");
    return known ?? broken(lost ? "the connection was lost" : messageOf(error));
  }
  const text = printable(error.rawMessage.slice(0, 1000));
  const [info] = error.findDetails(ErrorInfoSchema);
  if (info !== undefined) return new FairleadError(codeName(error.code), text, { reason: info.reason.slice(0, 64) });
  if (known !== undefined) return known;
  if (error.code === Code.ResourceExhausted && text.includes("readMaxBytes")) {
    return violation(`it passes the limit of ${limitIn(error)} bytes`);
  }
  if (text.startsWith("parse binary")) return violation(text);
  if (error.code === Code.Unimplemented) {
    return new FairleadError(
      "FAILED_PRECONDITION",
      "that address does not serve Sync; give the site's --port + 3 as --upstream",
    );
  }
  return broken("the connection was lost");
}

/** A listener reads less from a stranger than from a site. */
function limitIn({ rawMessage }: ConnectError): number {
  return Math.min(MAX_FRAME_BYTES, Number(/readMaxBytes (\d+)/.exec(rawMessage)?.[1] ?? MAX_FRAME_BYTES));
}
