import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { HeadCache } from "../../../lib/message/head.ts";
import { isExpired } from "../../../lib/message/parcel.ts";
import { DELAYS, describeQueue } from "../../../lib/routing/queue.ts";
import type { Bridge } from "../bridge/bridge.ts";
import { drain } from "../bridge/drain.ts";
import { KeptQueue } from "../bridge/kept-queue.ts";
import { failingPublish } from "../bridge/portal.ts";
import type { Entry } from "../store/record.ts";
import { type Packet, strayDetail, unpack } from "./packet.ts";
import { DELAY_STEPS_MS, DUE_SPEC, delaySpec, stepFor } from "./queues.ts";

/** The cluster's delayed messages. After each step, whichever machine gets one routes it or starts its next step. */
export class Delays {
  readonly #due: KeptQueue;
  readonly #steps: Map<number, KeptQueue>;
  readonly #heads = new HeadCache();

  constructor(private readonly bridge: Bridge) {
    this.#due = new KeptQueue(DUE_SPEC, bridge);
    this.#steps = new Map(DELAY_STEPS_MS.map((stepMs) => [stepMs, new KeptQueue(delaySpec(stepMs), bridge)]));
  }

  get depth(): number {
    return [this.#due, ...this.#steps.values()].reduce((sum, { backlog }) => sum + backlog.ready, 0);
  }

  queueFor({ notes, deadlineMs = Number.POSITIVE_INFINITY }: Entry): KeptQueue {
    const leftMs = Math.min(notes?.notBeforeMs ?? 0, deadlineMs) - this.bridge.site.clock.now();
    return this.#steps.get(stepFor(leftMs)) as KeptQueue;
  }

  run(): Promise<void> {
    const { bridge } = this;
    const { site, core, deliveries } = bridge;
    const stray = { cause: Cause.OTHER, detail: strayDetail(DUE_SPEC.name) };
    return drain(DUE_SPEC.name, bridge, async (batch, acknowledge) => {
      await site.store.write(() => {
        for (const delivery of batch) {
          const packet = unpack(delivery, this.#heads, site.clock);
          if (packet !== undefined) this.#move(packet);
          else core.sorter.fail(failingPublish(bridge, deliveries.draftOf(delivery), stray).parcel, stray);
        }
      });
      await site.backend.safe();
      acknowledge(batch);
    });
  }

  #move({ parcel, dueMs = 0 }: Packet): void {
    const { sorter, site } = this.bridge.core;
    const nowMs = site.clock.now();
    if (isExpired(parcel, nowMs))
      sorter.fail(parcel, { cause: Cause.EXPIRED, detail: `its TTL ran out in ${describeQueue(DELAYS)}` }, DELAYS);
    else if (dueMs <= nowMs) sorter.sort(parcel);
    else sorter.delay(parcel, dueMs);
  }
}
