import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { FailureFilterSchema } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { silentLog } from "../../lib/log.ts";
import { OPEN_CALLER } from "../../lib/security/caller.ts";
import { DAY_MS, GIB, KIB, MIB } from "../../lib/units.ts";
import { addedEvents, purgedEvent, replayedEvent } from "./events.ts";
import { Ledger } from "./ledger.ts";
import { queryOf } from "./query.ts";
import { countByCause, isWhole, search, wholeEntryOf } from "./search.ts";

/** A ledger in a folder of its own, on a clock that the test moves. */
function setUp(limits = {}) {
  const folder = mkdtempSync(join(tmpdir(), "fairlead-ledger-"));
  const timers = new Set();
  let nowMs = 0;
  const clock = {
    now: () => nowMs,
    wall: () => 0,
    after(ms, action) {
      const timer = { atMs: nowMs + ms, action };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const open = () => new Ledger(folder, { ledgerRetention: DAY_MS, ledgerQuota: GIB, ...limits }, silentLog, clock);
  const rig = {
    folder,
    ledger: open(),
    add: (...failures) => rig.ledger.apply(failures.flatMap(addedEvents)),
    sql: (text) => rig.ledger.read(({ db }) => db.exec(text)),
    whole: (id) => rig.ledger.read((tables) => wholeEntryOf(tables, tables.byId(id))).failure,
    ids: (filter = {}) => pages(rig.ledger, filter, "oldest", 1000),
    pass(ms) {
      nowMs += ms;
      for (const timer of timers) if (timer.atMs <= nowMs && timers.delete(timer)) timer.action();
    },
    reopen(meanwhile = () => {}) {
      rig.ledger.close();
      meanwhile();
      nowMs = 0;
      rig.ledger = open();
    },
  };
  onTestFinished(() => {
    rig.ledger.close();
    rmSync(folder, { recursive: true });
  });
  return rig;
}

const query = (filter) => queryOf(create(FailureFilterSchema, filter), OPEN_CALLER);
const failure = (id, message = {}, rest = {}) => create(FailureSchema, { id, cause: Cause.EXPIRED, message, ...rest });

function pages(ledger, filter, order, limit) {
  const all = [];
  for (let more = true; more; ) {
    const page = ledger.read((tables) => search(tables, query(filter), { order, limit, after: all.at(-1) }));
    all.push(...page.rows);
    more = page.more;
  }
  return all.map(({ id }) => id);
}

it("pages and counts every filter as a scan of a plain list does", () => {
  const address = fc.record({ site: fc.constantFrom("central", "vessel:1"), adapter: fc.constantFrom("a", "b") });
  const cause = fc.constantFrom(Cause.BAD_APP, Cause.EXPIRED, Cause.REJECTED);
  const time = fc.integer({ min: 0, max: 9 }).map(timestampFromMs);
  const key = fc.constantFrom("", "k", "k", "m");
  const tenant = fc.constantFrom("", "t", "u");
  const where = fc.constantFrom("central", "central/a", "vessel:1", "vessel:1/b");
  const id = fc.nat(150).map(String);
  const message = fc.record({ source: address, target: address, tenant, messageId: key, correlationId: key });
  const step = fc.oneof(
    { weight: 8, arbitrary: fc.record({ add: fc.record({ id, cause, failedAt: time, message }) }) },
    fc.record({ replay: fc.array(id, { maxLength: 4 }) }),
    fc.record({ purge: fc.array(id, { maxLength: 4 }) }),
  );
  const fields = { cause, source: where, target: where, tenant, message: key, since: time, until: time };
  const rarely = (arbitrary) => fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, arbitrary);
  const filter = fc.record({
    ...Object.fromEntries(Object.entries(fields).map(([name, each]) => [name, rarely(each)])),
    ids: rarely(fc.array(id, { size: "medium" })),
    includeReplayed: fc.boolean(),
  });
  const isAt = (wanted, at) => !wanted || wanted === at.site || wanted === formatAddress(at);
  const picks = (wanted, { id, cause, failedAt, message, replayed }) =>
    (!wanted.ids?.length || wanted.ids.includes(id)) &&
    (!wanted.cause || wanted.cause === cause) &&
    (!wanted.tenant || wanted.tenant === message.tenant) &&
    (!wanted.message || [message.messageId, message.correlationId].includes(wanted.message)) &&
    (!wanted.since || timestampMs(failedAt) >= timestampMs(wanted.since)) &&
    (!wanted.until || timestampMs(failedAt) < timestampMs(wanted.until)) &&
    (wanted.includeReplayed || !replayed) &&
    isAt(wanted.source, message.source) &&
    isAt(wanted.target, message.target);
  const { ledger, ids } = setUp();
  const steps = fc.array(step, { minLength: 60, maxLength: 150 });
  const property = fc.property(steps, fc.array(filter, { minLength: 30, maxLength: 30 }), (steps, filters) => {
    const model = new Map();
    const events = steps.flatMap(({ add, replay, purge }) => {
      if (add && !model.has(add.id)) model.set(add.id, { ...add });
      for (const each of replay ?? []) if (model.has(each)) model.get(each).replayed = true;
      for (const each of purge ?? []) model.delete(each);
      if (add) return addedEvents(create(FailureSchema, add));
      return replay ? replayedEvent(replay, timestampFromMs(0)) : purgedEvent(purge);
    });
    ledger.apply(events);
    const ordered = [...model.values()].sort((a, b) => timestampMs(a.failedAt) - timestampMs(b.failedAt));
    for (const wanted of filters) {
      const picked = ordered.filter((each) => picks(wanted, each));
      expect(pages(ledger, wanted, "oldest", 7)).toEqual(picked.map((each) => each.id));
      expect(pages(ledger, wanted, "newest", 3)).toEqual(picked.map((each) => each.id).reverse());
      const counts = new Map();
      for (const each of picked) counts.set(each.cause, 1 + (counts.get(each.cause) ?? 0));
      expect(ledger.read((tables) => countByCause(tables, query(wanted)))).toEqual(counts);
    }
    ledger.apply([purgedEvent(ids({ includeReplayed: true }))]);
    for (const table of ["entries", "pieces", "postings", "mentions", "tallies"]) {
      expect(ledger.read((tables) => tables.number(`SELECT count(*) FROM ${table}`))).toBe(0);
    }
  });
  fc.assert(property, { seed: 7, numRuns: 10, endOnFailure: true });
});

it("keeps a large body whole, and a failure that is recorded twice once", () => {
  const rig = setUp();
  const body = Buffer.alloc(2 * MIB + 5, "0123456789abc");
  rig.add(failure("big", { body }), failure("big", { body }));
  rig.reopen();
  expect(rig.ids()).toEqual(["big"]);
  expect(body.equals(rig.whole("big").message.body)).toBe(true);
});

it("finds a broadcast by the queue in which it failed, and files a newer peer's cause under UNKNOWN", () => {
  const rig = setUp();
  rig.add(failure("1", { broadcast: { topic: "t" } }, { site: "central", place: { adapter: "a" }, cause: 77 }));
  expect(rig.ids({ target: "central/a", cause: Cause.UNKNOWN })).toEqual(["1"]);
});

it("never passes off a damaged body or head as whole", () => {
  const rig = setUp();
  const message = { body: Buffer.from("abc"), source: { site: "central", adapter: "a" }, contentType: "text/plain" };
  rig.add(failure("body", message), failure("head", message));
  rig.sql("UPDATE pieces SET content = x'616264' WHERE seq = 1; UPDATE entries SET head = x'0a0178' WHERE seq = 2");
  expect(rig.whole("body")).toMatchObject({ bodyLost: true, message: { body: { length: 0 } } });
  expect(rig.ledger.read((tables) => isWhole(tables.byId("head")))).toBe(false);
  expect(rig.whole("head")).toMatchObject({
    id: "head",
    detail: expect.stringContaining("damaged"),
    message: { source: message.source, body: message.body },
  });
});

it("expires by its own running time across a restart, whatever time a failure claims", () => {
  const rig = setUp();
  rig.add(failure("old", {}, { failedAt: timestampFromMs(4e12) }));
  rig.pass(DAY_MS / 2);
  rig.add(failure("new", {}, { failedAt: timestampFromMs(0) }));
  rig.reopen();
  rig.pass(DAY_MS / 2 - 60_000);
  expect(rig.ids()).toEqual(["new", "old"]);
  rig.pass(60_000);
  expect(rig.ids()).toEqual(["new"]);
});

it("stays in its quota at the cost of the tenant that holds most, and gives the disk back", () => {
  const rig = setUp({ ledgerQuota: MIB });
  const body = Buffer.alloc(50 * KIB);
  rig.add(failure("quiet", { tenant: "quiet", body }));
  rig.add(...Array.from({ length: 100 }, (_, n) => failure(`flood-${n}`, { tenant: "flood", body })));
  const [first, ...flood] = rig.ids();
  expect([first, flood.at(-1)]).toEqual(["quiet", "flood-99"]);
  expect(flood.length).toBeGreaterThan(15);
  rig.pass(60_000);
  expect(rig.ledger.bytes).toBeLessThan(1.2 * MIB);
});

it.each([
  ["its header", 0],
  ["the root of its entries", 2 * 8192],
])("sets aside a file with damage in %s, and keeps its failures", (_where, start) => {
  const rig = setUp();
  const file = join(rig.folder, "ledger.db");
  const ids = Array.from({ length: 300 }, (_, n) => `f${n}`);
  rig.add(...ids.map((id) => failure(id, { correlationId: "shared", body: Buffer.from(id.repeat(5000)) })));
  rig.ledger.apply([replayedEvent(["f0"], timestampFromMs(5)), purgedEvent(["f1"])]);
  rig.reopen(() => writeFileSync(file, readFileSync(file).fill(0x55, start, start + 8192)));
  rig.add(failure("after"));
  expect(rig.ids()).toEqual([...ids.slice(2), "after"]);
  expect(rig.ids({ message: "shared" })).toEqual(ids.slice(2));
  expect(rig.ledger.read((tables) => tables.byId("f0").replayedAt)).toBe(5);
  expect(Buffer.from(rig.whole("f299").message.body).toString()).toBe("f299".repeat(5000));
  expect(readdirSync(rig.folder).filter((name) => /damaged-\w+$/.test(name))).toHaveLength(1);
});

it("records nothing of a batch that a full disk refuses, and all of it afterwards", () => {
  const rig = setUp();
  const batch = [failure("small"), failure("large", { body: Buffer.alloc(MIB) })];
  rig.sql("PRAGMA max_page_count = 40");
  expect(() => rig.add(...batch)).toThrow("free space");
  expect(rig.ids()).toEqual([]);
  rig.sql("PRAGMA max_page_count = 100000");
  rig.add(...batch);
  expect(rig.ids()).toEqual(["small", "large"]);
});
