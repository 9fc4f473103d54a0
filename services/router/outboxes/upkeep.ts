import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { idOf } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import type { Entry } from "../store/record.ts";
import { DamageError } from "../store/sealed.ts";

export const BODY_DAMAGED: Fault = {
  cause: Cause.OTHER,
  detail: "its body was damaged in the store; send it again, or replay it with a body",
};

/** Moves what a queue holds now to the failures, a share in each commit so that other work goes on. */
export async function failQueue({ store }: Site, sorter: Sorter, queue: Queue, fault: Fault): Promise<void> {
  for (const { lane, last } of store.lanes.of(queue).map((lane) => ({ lane, last: lane.last }))) {
    const failSome = (): number => {
      const entries = store.entries.read(lane, 0, 1000).filter((entry) => entry.position <= last);
      for (const entry of entries) sorter.failEntry(entry, fault);
      return entries.length;
    };
    while (lane.depth > 0 && (await store.write(failSome)) > 0);
  }
}

/** Reads an entry's body, or a part of it. If that is damaged, the entry goes to the failures instead. */
export function loadBody(
  site: Site,
  sorter: Sorter,
  entry: Entry,
  start?: number,
  end?: number,
): Uint8Array | undefined {
  if (entry.blob === 0 && start === undefined) return entry.body as Uint8Array;
  try {
    return entry.body.subarray(start, end);
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    site.alarms.raise("store-damaged", "entry", `the body of ${idOf(entry)} was damaged in the store; see the ledger`);
    site.store.write(() => sorter.failEntry(entry, BODY_DAMAGED, true)).catch(() => {});
    return undefined;
  }
}
