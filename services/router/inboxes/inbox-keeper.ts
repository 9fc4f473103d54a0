import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { FairleadError, messageOf } from "../../../lib/errors.ts";
import type { Dispatcher } from "../../../lib/inboxes/dispatcher.ts";
import { describeQueue, inboxOf, type Queue } from "../../../lib/routing/queue.ts";
import type { Site } from "../site.ts";

/** Keeps the inboxes in step with the registrations. One that loses its registration drains before it goes. */
export class InboxKeeper {
  /** Since when each has been without a registration. */
  readonly #draining = new Map<Queue, number>();
  readonly #removing = new Set<Queue>();
  #declared: ReadonlySet<Queue>;

  constructor(
    private readonly site: Site,
    private readonly dispatcher: Dispatcher,
  ) {
    const { store, directory, backend } = site;
    const stored = [...store.lanes.queues()].filter((queue) => inboxOf(queue) && store.depth(queue) > 0);
    this.#declared = new Set([...stored, ...(backend.inboxes.remembered?.() ?? []), ...directory.inboxes]);
  }

  /** The inboxes that have lost their registration, and can still be read. */
  get draining(): Queue[] {
    return [...this.#draining.keys()];
  }

  canRead(queue: Queue): boolean {
    return (this.site.directory.inboxes.has(queue) || this.#draining.has(queue)) && !this.#removing.has(queue);
  }

  registrationsChanged(): void {
    const { directory, clock } = this.site;
    for (const queue of this.#declared) {
      if (directory.inboxes.has(queue)) continue;
      this.#draining.set(queue, clock.now());
      this.#declare(queue);
    }
    this.#declared = directory.inboxes;
    for (const queue of directory.inboxes) {
      this.#draining.delete(queue);
      if (!this.#removing.has(queue)) this.#declare(queue);
    }
  }

  tick(): void {
    const { backend, clock, settings } = this.site;
    for (const [queue, sinceMs] of this.#draining) {
      const drainedMs = clock.now() - sinceMs;
      // A second's grace, since some editors delete a file to save it, and a broker's count lags.
      const empty = drainedMs >= 1000 && backend.inboxes.depth(queue).depth === 0;
      if (!this.#removing.has(queue) && (empty || drainedMs >= settings.drainTimeout)) void this.#remove(queue);
    }
  }

  #declare(queue: Queue): void {
    const { directory, settings, backend } = this.site;
    const limits = directory.adapters.get(inboxOf(queue)?.adapter ?? "")?.limits;
    backend.inboxes.declare(queue, limits?.maxDepth || settings.maxDepth);
  }

  async #remove(queue: Queue): Promise<void> {
    const { backend, log } = this.site;
    const gone = `${describeQueue(queue)} is no longer registered`;
    const mend = "enable it in the adapter's file in config/drex-shared/adapters/";
    this.#removing.add(queue);
    this.dispatcher.closeQueue(queue, new FairleadError("NOT_FOUND", `${gone}; ${mend}`, { reason: "NO_INBOX" }));
    try {
      await backend.inboxes.remove(queue, { cause: Cause.BAD_APP, detail: `${gone}; ${mend}, then replay` });
      this.#draining.delete(queue);
      log.info(`${gone}, and is removed`);
    } catch (error) {
      log.warn(`${gone}, and its removal will be tried again: ${messageOf(error)}`);
    }
    this.#removing.delete(queue);
    if (this.site.directory.inboxes.has(queue)) this.#declare(queue);
  }
}
