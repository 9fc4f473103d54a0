import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { idOf, type Parcel } from "../../../lib/message/parcel.ts";
import { logIdsOf } from "../../../lib/tracing/ids.ts";
import type { Site } from "../site.ts";
import { TokenBucket } from "./token-bucket.ts";

/** Counts and logs the messages that go no further, once that is on disk. A flood of them does not flood the log. */
export class Tally {
  readonly #lines: TokenBucket;
  #unlogged = 0;

  constructor(private readonly site: Site) {
    this.#lines = new TokenBucket(1, 20, site.clock.now());
  }

  failed(parcel: Parcel, fault: Fault, text: string): void {
    const { store, totals, observer } = this.site;
    store.afterCommit(() => {
      totals.failed.set(fault.cause, (totals.failed.get(fault.cause) ?? 0) + 1);
      observer?.failed(parcel, fault);
      this.#log("warn", parcel, text);
    });
  }

  dropped(parcel: Parcel, detail: string): void {
    this.site.store.afterCommit(() => {
      this.site.totals.dropped++;
      this.#log("info", parcel, `${idOf(parcel)} is dropped: ${detail}`);
    });
  }

  replaced(count: number): void {
    this.site.store.afterCommit(() => {
      this.site.totals.replaced += count;
    });
  }

  #log(level: "info" | "warn", parcel: Parcel, text: string): void {
    if (this.#lines.take(this.site.clock.now()) > 0) {
      this.#unlogged++;
      return;
    }
    const fields = { ...logIdsOf(parcel.head.message, idOf(parcel)), unloggedBefore: this.#unlogged || undefined };
    this.#unlogged = 0;
    this.site.log[level](fields, text);
  }
}
