import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { Alarm } from "../../../lib/clock.ts";
import { isExpired } from "../../../lib/message/parcel.ts";
import { DELAYS, describeQueue, linkOf } from "../../../lib/routing/queue.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import type { Entry } from "../store/record.ts";

const PER_COMMIT = 1000;
const LOOK_AGAIN_MS = 1000;

/** Acts on each entry when its time comes, wherever it lies in its queue: routes the delayed, fails the expired. */
export class Waker {
  readonly #alarm: Alarm;
  #running = false;

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
  ) {
    this.#alarm = new Alarm(site.clock, () => void this.#wake());
  }

  start(): void {
    this.#running = true;
    this.wakeBy(this.site.store.entries.nextWakeMs() ?? Number.POSITIVE_INFINITY);
  }

  wakeBy(atMs: number): void {
    if (this.#running) this.#alarm.setBy(atMs);
  }

  stop(): void {
    this.#running = false;
    this.#alarm.clear();
  }

  async #wake(): Promise<void> {
    const { store, clock } = this.site;
    try {
      const nextMs = await store.write(() => {
        const nowMs = clock.now();
        for (const entry of store.entries.due(nowMs, PER_COMMIT)) this.#act(entry, nowMs);
        return store.entries.nextWakeMs();
      });
      if (nextMs !== undefined) this.wakeBy(nextMs);
    } catch {
      // The store has said why it cannot be written.
      this.#alarm.clear();
      this.wakeBy(clock.now() + LOOK_AGAIN_MS);
    }
  }

  #act(entry: Entry, nowMs: number): void {
    const { entries, lanes } = this.site.store;
    const lane = lanes.get(entry.laneId);
    if (lane === undefined) entries.setWake(entry, undefined);
    else if (!isExpired(entry, nowMs)) {
      const dueMs = lane.queue === DELAYS ? (entry.notes?.notBeforeMs ?? 0) : Number.POSITIVE_INFINITY;
      if (dueMs <= nowMs) entries.remove(entry, () => this.sorter.sort(entry));
      else entries.setWake(entry, lane.queue === DELAYS ? dueMs : entry.deadlineMs);
    } else if (linkOf(lane.queue) !== undefined && entry.position <= Math.max(lane.held, lane.marked)) {
      // It was sent and may have arrived. Only the other site can tell, so it goes again with no time left.
      entries.setWake(entry, undefined);
    } else if (entry.position <= lane.held) entries.setWake(entry, nowMs + LOOK_AGAIN_MS);
    else
      this.sorter.failEntry(entry, { cause: Cause.EXPIRED, detail: `its TTL ran out in ${describeQueue(lane.queue)}` });
  }
}
