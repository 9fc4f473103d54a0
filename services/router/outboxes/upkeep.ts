import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { NO_BYTES } from "../../../lib/bytes.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { Head } from "../../../lib/message/head.ts";
import { idOf } from "../../../lib/message/parcel.ts";
import { describeQueue, linkOf, type Queue } from "../../../lib/routing/queue.ts";
import { MIB } from "../../../lib/units.ts";
import type { Core } from "../backend.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import type { Damaged } from "../store/entries.ts";
import type { Entry } from "../store/record.ts";
import { DamageError } from "../store/sealed.ts";

export const BODY_DAMAGED: Fault = {
  cause: Cause.OTHER,
  detail: "its body was damaged in the store; send it again, or replay it with a body",
};

/** Moves what a queue holds now to the failures, a share in each commit so that other work goes on, while `still` holds. */
export async function failQueue(
  { store }: Site,
  sorter: Sorter,
  queue: Queue,
  fault: Fault,
  still: () => boolean = () => true,
): Promise<void> {
  for (const { lane, last } of store.lanes.of(queue).map((lane) => ({ lane, last: lane.last }))) {
    const failSome = (): number => {
      if (!still()) return 0;
      const entries = store.entries.read(lane, 0, 1000, MIB).filter((entry) => entry.position <= last);
      const inDoubt = { ...fault, detail: `${fault.detail}; it was on its way, and may have arrived` };
      const sentThrough = linkOf(queue) === undefined ? 0 : lane.marked;
      for (const entry of entries) sorter.failEntry(entry, entry.position <= sentThrough ? inDoubt : fault);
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

/** Takes a row that failed its checksum out of its queue, and tells the ledger as much as can still be read. */
export function setAsideDamaged({ site, sorter, publisher }: Core, { laneId, position, entry }: Damaged): void {
  const { store, alarms } = site;
  const lane = store.lanes.get(laneId);
  const where = lane === undefined ? "the store" : describeQueue(lane.queue);
  alarms.raise(
    "store-damaged",
    "entry",
    `a message in ${where} was damaged on disk; see the ledger, and check the disk`,
  );
  const setAside = (): void => {
    if (entry?.laneId === laneId && entry.position === position) {
      sorter.failEntry(entry, entry.notes?.failure ?? BODY_DAMAGED, true);
      return;
    }
    const size = lane === undefined ? 0 : lane.bytes / Math.max(lane.depth, 1);
    store.entries.remove({ laneId, position, size, blob: 0 }, () => {
      const unknown = publisher.mint({ head: new Head(NO_BYTES), body: NO_BYTES, ttlMs: undefined, delayMs: 0 });
      const detail = `a message in ${where} was damaged on disk, and nothing of it can be read`;
      sorter.fail(unknown, { cause: Cause.OTHER, detail }, lane?.queue, true);
    });
  };
  // If this cannot be written, the next read meets the row again.
  store.write(setAside).catch(() => {});
}
