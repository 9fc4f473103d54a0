import type { Http2Session, ServerHttp2Stream } from "node:http2";
import type { ServerInterceptingCall, ServerInterceptingCallInterface, ServerInterceptor } from "@grpc/grpc-js";
import { FairleadError } from "../errors.ts";
import { KIB, MIB } from "../units.ts";
import { toStatus } from "./status.ts";

/** A smaller request fits its stream's window, so it has come before it could be refused. */
const LARGE_BYTES = 64 * KIB;
export const MAX_LARGE = { calls: 128, bytes: 64 * MIB };
const CONNECTION_WINDOW_BYTES = 4 * MIB;
/** A gRPC message starts with a flag byte and its length. */
const PREFIX_BYTES = 5;

const OVERLOADED = new FairleadError(
  "RESOURCE_EXHAUSTED",
  "too many large requests are under way at once; send fewer at a time, then try again",
  { reason: "OVERLOADED", retryAfterMs: 100 },
);

/** grpc-js does not publish a call's stream. The interceptors here come first, and hand its own call on unwrapped. */
function streamOf(call: ServerInterceptingCallInterface): ServerHttp2Stream {
  return (call as unknown as { stream: ServerHttp2Stream }).stream;
}

/**
 * A grpc-js server leaves a connection's window at 64 KiB for all its calls together, so that one turn of the event
 * loop, and so one fsync, could never take in more. Each call's own window stays at that size.
 */
export function widenConnections(): ServerInterceptor {
  const widened = new WeakSet<Http2Session>();
  return (_method, call) => {
    const { session } = streamOf(call);
    if (session !== undefined && !session.destroyed && !widened.has(session)) {
      widened.add(session);
      session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    }
    return call as ServerInterceptingCall;
  };
}

/**
 * Bounds the large requests that are being read or answered. grpc-js reads them all at once, each whole, before any
 * handler could refuse one, so this looks at the length in a request's first bytes.
 */
export function boundLargeRequests(maxRequestBytes: number): ServerInterceptor {
  const open = { calls: 0, bytes: 0 };
  return ({ requestStream }, call) => {
    if (requestStream) return call as ServerInterceptingCall;
    const stream = streamOf(call);
    let start: Buffer | undefined;
    stream.on("data", function judge(chunk: Buffer): void {
      start = start === undefined ? chunk : Buffer.concat([start, chunk]);
      if (start.length < PREFIX_BYTES) return;
      stream.off("data", judge);
      const bytes = start.readUInt32BE(1);
      start = undefined;
      // grpc-js refuses one that is over the limit, and says so.
      if (bytes <= LARGE_BYTES || bytes > maxRequestBytes || stream.closed) return;
      if (open.calls >= MAX_LARGE.calls || (open.calls > 0 && open.bytes + bytes > MAX_LARGE.bytes)) {
        // The rest is read and thrown away. An earlier answer would make the caller reset the stream, and after a
        // thousand resets Node closes the whole connection, with the calls that it has accepted.
        stream.removeAllListeners("data").removeAllListeners("end");
        stream.once("end", () => call.sendStatus(toStatus(OVERLOADED))).resume();
        return;
      }
      open.calls++;
      open.bytes += bytes;
      stream.once("close", () => {
        open.calls--;
        open.bytes -= bytes;
      });
    });
    return call as ServerInterceptingCall;
  };
}
