import { FairleadError } from "../../lib/errors.ts";
import type { Settings } from "../../lib/settings.ts";
import { formatBytes, MIB } from "../../lib/units.ts";
import type { Exchange } from "./exchange.ts";

/** Bounds each request's body, and the memory that all of them hold together. */
export class Bodies {
  /** Room for the largest message, with its body in base64. */
  readonly maxBytes: number;
  #freeBytes: number;

  constructor({ maxBody }: Pick<Settings, "maxBody">) {
    this.maxBytes = Math.max(4 * MIB, Math.ceil((maxBody * 4) / 3) + MIB);
    this.#freeBytes = 4 * this.maxBytes;
  }

  /** The body's chunks, which count as held until the exchange ends. A refusal leaves the connection open. */
  async *read(exchange: Exchange, maxBytes = this.maxBytes): AsyncIterable<Buffer> {
    const tooLarge = (): FairleadError => {
      const mend = maxBytes === this.maxBytes ? "send less at once, or raise --max-body" : "send less";
      const message = `the request is over the limit of ${formatBytes(maxBytes)}; ${mend}`;
      return new FairleadError("INVALID_ARGUMENT", message, { reason: "TOO_LARGE" });
    };
    if (Number(exchange.header("content-length")) > maxBytes) throw tooLarge();
    let heldBytes = 0;
    exchange.signal.addEventListener("abort", () => {
      this.#freeBytes += heldBytes;
    });
    for await (const chunk of chunksOf(exchange)) {
      exchange.signal.throwIfAborted();
      if (heldBytes + chunk.length > maxBytes) throw tooLarge();
      if (chunk.length > this.#freeBytes) {
        throw new FairleadError("RESOURCE_EXHAUSTED", "the Gateway is busy with other large requests; try again", {
          reason: "GATEWAY_BUSY",
          retryAfterMs: 1000,
        });
      }
      heldBytes += chunk.length;
      this.#freeBytes -= chunk.length;
      yield chunk;
    }
  }
}

export async function* chunksOf({ request }: Exchange): AsyncIterable<Buffer> {
  try {
    yield* request.iterator({ destroyOnReturn: false });
  } catch {
    throw new FairleadError("CANCELLED", "the request broke off");
  }
}
