import type { Frame } from "../../../gen/fairlead/v1/sync_pb.ts";
import type { Peer } from "../../../lib/address.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { MIB } from "../../../lib/units.ts";

/** The most that a frame may be, on the wire and inflated. */
export const MAX_FRAME_BYTES = MIB;

/** One connection of a link, whatever carries it. */
export interface Wire {
  /** It ends or throws when the connection does. */
  readonly frames: AsyncIterable<Frame>;
  send(frame: Frame): void;
  /** Bytes so far, as near to the network as they can be counted. */
  readonly sentBytes: number;
  readonly receivedBytes: number;
  /** Where the other end is, for the audit log. */
  readonly address?: string;
  /** The site that the other end has proved to be; undefined without TLS. Throws if its certificate is refused. */
  identify(): Peer | undefined;
  /** The other end is told `error`, where the carrier allows. Closing twice is harmless. */
  close(error: FairleadError): void;
}

/** One connection's compressed streams, one each way. Each method takes one call at a time. */
export interface Codec {
  /** `quick` says that time matters more than bytes. `restart` says that the bytes begin a new stream. */
  compress(bytes: Uint8Array, quick?: boolean): Promise<{ data: Uint8Array; restart: boolean }>;
  /** Rejects once the output passes MAX_FRAME_BYTES. */
  inflate(data: Uint8Array, restart: boolean): Promise<Buffer>;
  /** Frees the encoder until it is next needed. */
  rest(): void;
  close(): void;
}

/** The other end broke the protocol. */
export function violation(problem: string): FairleadError {
  return new FairleadError("INVALID_ARGUMENT", `a bad frame: ${problem}`, { reason: "BAD_FRAME" });
}

/** The connection ended, and another may do better. */
export function broken(problem: string): FairleadError {
  return new FairleadError("UNAVAILABLE", problem, { reason: "LINK_BROKEN" });
}
