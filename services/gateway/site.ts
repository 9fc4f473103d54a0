import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Health } from "../../gen/grpc/health/v1/health_pb.ts";
import { FairleadError } from "../../lib/errors.ts";
import { type CallOptions, Upstream } from "../../lib/grpc/client.ts";
import type { ProcessContext } from "../../lib/process/run.ts";
import { addressOf } from "../../lib/settings.ts";
import type { Exchange } from "./exchange.ts";

export const PROCESSES = ["router", "registry", "feedback"] as const;

export const CALL_TIMEOUT_MS = 30_000;
export const MAX_WAIT_MS = 60_000;
/** Below the number of streams that the Router allows on one connection. */
const MAX_WAITING_CALLS = 1000;

/** The site's other processes. These connections hold no token, so a call can carry only its caller's. */
export class Site {
  readonly router: Upstream<typeof RouterService>;
  readonly registry: Upstream<typeof RegistryService>;
  readonly feedback: Upstream<typeof FeedbackService>;
  /** Calls that wait have a connection and a breaker of their own, so that they never hold up the others. */
  readonly #waiting: Upstream<typeof RouterService>;
  readonly #waiters = new Set<Exchange>();

  constructor({ settings, security }: ProcessContext) {
    const access = { ...security.clientAccess(), token: undefined };
    this.router = new Upstream(RouterService, "router", addressOf(settings, "router"), access);
    this.registry = new Upstream(RegistryService, "registry", addressOf(settings, "registry"), access);
    this.feedback = new Upstream(FeedbackService, "feedback", addressOf(settings, "feedback"), access);
    this.#waiting = new Upstream(RouterService, "router", addressOf(settings, "router"), access);
  }

  /** The Router, for a long poll or a stream that lasts as long as `exchange`. */
  async routerToWaitOn(exchange: Exchange): Promise<Upstream<typeof RouterService>> {
    exchange.signal.throwIfAborted();
    if (this.#waiters.size >= MAX_WAITING_CALLS) {
      throw new FairleadError(
        "RESOURCE_EXHAUSTED",
        `the Gateway holds ${MAX_WAITING_CALLS} streams and long polls already; close some, or use gRPC`,
        { reason: "TOO_MANY_STREAMS", retryAfterMs: 1000 },
      );
    }
    this.#waiters.add(exchange);
    exchange.signal.addEventListener("abort", () => this.#waiters.delete(exchange));
    // An open breaker lets one probe through and refuses the rest until it ends, so the probe must not be a long poll.
    if (this.#waiting.breaker.open) await this.#waiting.stubs(Health).check({}, onBehalfOf(exchange));
    return this.#waiting;
  }

  /** Ends the long polls and streams, which would never end by themselves. */
  endWaits(reason: FairleadError): void {
    for (const exchange of this.#waiters) exchange.abort(reason);
  }

  close(): void {
    for (const upstream of [this.router, this.registry, this.feedback, this.#waiting]) upstream.close();
  }
}

/** A caller's own deadline is never passed on, since a short one would open the breaker for everyone. */
export function onBehalfOf({ token, signal }: Exchange, timeoutMs = CALL_TIMEOUT_MS): CallOptions {
  return { token, signal, timeoutMs };
}
