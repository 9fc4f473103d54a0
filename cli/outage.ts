import { Health } from "../gen/grpc/health/v1/health_pb.ts";
import { backoffMs, LOCAL_BACKOFF } from "../lib/backoff.ts";
import { sleep } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { isOutage } from "../lib/grpc/client.ts";
import { note } from "./output.ts";
import type { SiteConnection } from "./site-connection.ts";

export type Router = SiteConnection["router"];

/** Fails at once if the Router cannot be reached. Only one that has answered is worth waiting for later. */
export async function checkReachable(router: Router): Promise<void> {
  try {
    await router.stubs(Health).check({});
  } catch (error) {
    if (isOutage(error)) throw error;
  }
}

/** Paces the tries of a call while its Router or broker is away, and tells the person once. */
export class Outage {
  #failures = 0;
  #sinceMs = 0;

  constructor(private readonly limitMs: number) {}

  /** Waits before the next try. Throws `error` if it is no outage, or if the outage has passed the limit. */
  async wait(error: unknown, signal?: AbortSignal): Promise<void> {
    if (!isOutage(error)) throw error;
    if (this.#failures++ === 0) this.#sinceMs = performance.now();
    if (performance.now() - this.#sinceMs >= this.limitMs) throw error;
    if (this.#failures === 1) note(`waiting for the site: ${messageOf(error)}`);
    await sleep(backoffMs(this.#failures, LOCAL_BACKOFF), signal);
  }

  over(): void {
    this.#failures = 0;
  }
}
