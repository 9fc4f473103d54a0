import fc from "fast-check";
import { expect, it } from "vitest";
import { systemClock } from "../../../lib/clock.ts";
import { Head } from "../../../lib/message/head.ts";
import { Rank } from "../../../lib/message/parcel.ts";
import { openDatabase } from "../../../lib/sqlite/database.ts";
import { MIGRATIONS } from "./schema.ts";
import { Store } from "./store.ts";

const head = new Head(Buffer.alloc(0));
const step = fc.record({
  queue: fc.constantFrom("direct/a", "direct/b"),
  count: fc.oneof(fc.nat(3), fc.integer({ min: 30, max: 100 })),
  size: fc.constantFrom(0, 300, 1900, 2000, 17_000),
  wakes: fc.boolean(),
  next: fc.constantFrom("nothing", "nothing", "read", "remove", "note"),
});
const write = fc.record({ steps: fc.array(step, { maxLength: 4 }), fails: fc.boolean() });

it("holds what a list would, through runs of appends, changes in the same write and rollbacks", async () => {
  const property = fc.asyncProperty(fc.array(write, { maxLength: 5 }), async (writes) => {
    const store = new Store(
      openDatabase(":memory:", MIGRATIONS),
      systemClock,
      7,
      new Proxy({}, { get: () => () => {} }),
    );
    const laneOf = (queue) => store.lanes.open(queue, Rank.NORMAL);
    const held = (queue) =>
      store.entries.read(laneOf(queue), 0, 1e6).map(({ serial, body, notes }) => {
        return [serial, body.length, body.subarray().at(-1), notes?.notBeforeMs];
      });
    let model = { "direct/a": [], "direct/b": [] };
    let serial = 0;
    const apply = ({ queue, count, size, wakes, next }, lists) => {
      const lane = laneOf(queue);
      for (let n = 0; n < count; n++) {
        const body = Buffer.alloc(size, ++serial);
        const parcel = { origin: "0123456789", serial, head, body, deadlineMs: undefined };
        store.entries.append(lane, parcel, { wakeMs: wakes ? 5 : undefined });
        lists[queue].push([serial, size, body.at(-1), undefined]);
      }
      if (next === "read") expect(held(queue)).toEqual(lists[queue]);
      else if (next !== "nothing" && count > 0) {
        const last = store.entries.at(lane, lane.last);
        if (next === "remove") store.entries.remove(last, () => lists[queue].pop());
        else {
          store.entries.setNotes(last, { notBeforeMs: 9 });
          lists[queue].at(-1)[3] = 9;
        }
      }
    };
    for (const { steps, fails } of writes) {
      const written = store.write(() => {
        const lists = structuredClone(model);
        for (const each of steps) apply(each, lists);
        if (fails) throw new Error("undone");
        return lists;
      });
      if (fails) await expect(written).rejects.toThrow("undone");
      else model = await written;
      const rows = store.db.prepare("SELECT count(*) FROM entries").pluck().get();
      expect(rows).toBe(Object.values(model).flat().length);
      for (const queue of Object.keys(model)) expect(held(queue)).toEqual(model[queue]);
    }
    store.db.close();
  });
  await fc.assert(property, { seed: 9, numRuns: 40 });
});
