import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, statSync, truncateSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { afterAll, beforeAll, expect, it } from "vitest";
import { MessageSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import { systemClock } from "../../../lib/clock.ts";
import { silentLog } from "../../../lib/log.ts";
import { Head } from "../../../lib/message/head.ts";
import { Rank } from "../../../lib/message/parcel.ts";
import { DELAYS, FAILURES } from "../../../lib/routing/queue.ts";
import { openDatabase, PAGE_BYTES } from "../../../lib/sqlite/database.ts";
import { markDamaged, openOrRebuild } from "../../../lib/sqlite/rebuild.ts";
import { copiesOf } from "../../../lib/sqlite/set-aside.ts";
import { flipBit, flipIn, zero } from "../../../test/support/damage.ts";
import { StoredBody } from "./blobs.ts";
import { openRepaired, REPAIR_FACT } from "./repair.ts";
import { salvage } from "./salvage.ts";
import { MIGRATIONS } from "./schema.ts";
import { soundRowKeeper } from "./sound-rows.ts";
import { Store } from "./store.ts";

const OUTBOX = "link/central";
const INBOX = "broadcast/screen";
const WRITTEN = 1500;
const DELIVERED = 300;
const folder = mkdtempSync(join(tmpdir(), "fairlead-repair-"));
const ignore = () => {};
const events = new Proxy({}, { get: () => ignore });
let copies = 0;

const range = (from, to) => Array.from({ length: to - from + 1 }, (_, n) => from + n);
const WAITING = range(DELIVERED + 1, WRITTEN);
const isBroadcast = (serial) => serial % 10 === 1;
/** Most lie in one page; some run on into others, and some are blobs. */
const sizeFor = (serial) => (serial % 500 === 0 ? 150_000 : serial % 100 === 0 ? 12_000 : 300);
const bodyOf = (serial) => Buffer.from(`<${serial}>`.padEnd(sizeFor(serial), ` ${serial}`));
const direct = Head.of(create(MessageSchema, { target: { site: "central", adapter: "office" } }));
const broadcast = Head.of(create(MessageSchema, { broadcast: { topic: "news" } }));

function open(file) {
  return new Store(openRepaired(file, 7, 0, silentLog), systemClock, 7, events);
}

/** `stopped` was closed cleanly. `crashed` has most of its messages in the write-ahead log. */
beforeAll(async () => {
  const store = open(join(folder, "stopped", "router.db"));
  for (let first = 1; first < WRITTEN; first += 100) {
    await store.write(() => {
      for (const serial of range(first, first + 99)) {
        const [queue, head] = isBroadcast(serial) ? [INBOX, broadcast] : [OUTBOX, direct];
        const parcel = { origin: "0123456789", serial, head, body: bodyOf(serial), deadlineMs: 9e9 + serial };
        store.entries.append(store.lanes.open(queue, Rank.NORMAL), parcel, { wakeMs: parcel.deadlineMs });
      }
    });
  }
  await store.write(() => {
    store.entries.removeAll(entriesOf(store).filter(({ serial }) => serial <= DELIVERED));
    const { blob } = store.blobs.create(Buffer.from("the first part of a large message"));
    store.facts.set("held 3 central", { epoch: "a", position: 9, partial: { blob, bytes: 33 } });
    store.facts.set("store", "the old id");
    store.receipts.add(["key"], 5, "answer");
  });
  await store.write(() => store.facts.set("last", true));
  cpSync(join(folder, "stopped"), join(folder, "crashed"), { recursive: true });
  store.db.close();
});
afterAll(() => rmSync(folder, { recursive: true }));

function entriesOf(store, ...queues) {
  const lanes = (queues.length > 0 ? queues : [...store.lanes.queues()]).flatMap((queue) => store.lanes.of(queue));
  return lanes.flatMap((lane) => store.entries.read(lane, 0, 1e6));
}

function copyOf(name) {
  const copy = join(folder, String(++copies));
  cpSync(join(folder, name), copy, { recursive: true });
  return join(copy, "router.db");
}

/** Opens a damaged copy, checks what must hold of any repaired store, and gives what `look` makes of it. */
function after(damage, look = ignore, name = "stopped") {
  const file = copyOf(name);
  damage(file);
  const store = open(file);
  try {
    const repair = store.facts.get(REPAIR_FACT);
    const serials = (...queues) => entriesOf(store, ...queues).map(({ serial }) => serial);
    if (repair !== undefined) expectConsistent(store, file);
    look({ store, repair, serials, file, all: serials().sort((a, b) => a - b) });
  } finally {
    store.db.close();
    rmSync(join(file, ".."), { recursive: true });
  }
}

function expectConsistent(store, file) {
  const entries = entriesOf(store);
  const wrong = entries.filter(
    ({ serial, body, notes }) => !notes?.failure?.bodyLost && !bodyOf(serial).equals(body.subarray()),
  );
  expect(wrong).toEqual([]);
  expect(new Set(entries.map(({ serial }) => serial)).size).toBe(entries.length);
  for (const queue of store.lanes.queues()) {
    const held = entriesOf(store, queue);
    expect([store.depth(queue), store.bytes(queue)]).toEqual([held.length, held.reduce((sum, e) => sum + e.size, 0)]);
  }
  const parts = store.facts.get("held 3 central")?.partial === undefined ? 0 : 1;
  const holders = store.db.prepare("SELECT total(holders) FROM blobs").pluck().get();
  expect(holders).toBe(entries.filter(({ blob }) => blob !== 0).length + parts);
  expect(store.db.pragma("integrity_check", { simple: true })).toBe("ok");
  expect(store.facts.get("store")).toBeUndefined();
  expect(copiesOf(file)).toHaveLength(1);
}

function zeroRoot(file, table) {
  const db = openDatabase(file, MIGRATIONS);
  const root = db.prepare("SELECT rootpage FROM sqlite_schema WHERE name = ?").pluck().get(table);
  db.close();
  zero(file, (root - 1) * PAGE_BYTES, root * PAGE_BYTES);
}

it.each(["stopped", "crashed"])("leaves a sound store alone that was %s", (name) => {
  const look = ({ repair, all, file }) => expect([repair, all, copiesOf(file)]).toEqual([undefined, WAITING, []]);
  after(ignore, look, name);
});

it.each([
  ["its header is zeroed", (file) => zero(file, 0, 100)],
  ["its first page is zeroed", (file) => zero(file, 0, PAGE_BYTES)],
  ["its header forbids writing", (file) => flipBit(file, 18, 4)],
  ["its format reads as none", (file) => flipBit(file, 63)],
  ["its format reads as absurd", (file) => flipBit(file, 60, 6)],
  ["a column's name changes", (file) => flipIn(file, "replaces INTEGER")],
  ["the map of its pages is zeroed", (file) => zero(file, PAGE_BYTES, 2 * PAGE_BYTES)],
  ["the root of all entries is zeroed", (file) => zeroRoot(file, "entries")],
  ["an index is zeroed", (file) => zeroRoot(file, "entries_wake")],
  ["it was marked while in use", markDamaged],
])("loses nothing, and brings nothing back, when %s", (_what, damage) => {
  after(damage, ({ store, repair, serials, file }) => {
    expect(repair).toMatchObject({ kept: WAITING.length, failed: 0, missing: 0 });
    expect(serials(OUTBOX)).toEqual(WAITING.filter((serial) => !isBroadcast(serial)));
    expect(serials(INBOX)).toEqual(WAITING.filter(isBroadcast));
    expect(store.entries.nextWakeMs()).toBe(9e9 + DELIVERED + 1);
    expect(store.receipts.get(["key"], 0)).toBe("answer");
    const { blob, bytes } = store.facts.get("held 3 central").partial;
    expect(String(new StoredBody(store.blobs, blob, bytes).subarray())).toBe("the first part of a large message");
    expect(existsSync(`${file}.needs-repair`)).toBe(false);
  });
});

it("keeps what lies before a cut, and counts the rest", () => {
  const halve = (file) => truncateSync(file, Math.floor(statSync(file).size / 2) + 1);
  after(halve, ({ repair, all }) => {
    expect(all.length).toBeGreaterThan(WAITING.length / 4);
    expect(repair).toMatchObject({ missing: WAITING.length - all.length, kept: all.length - repair.failed });
    expect(repair.detail).toContain(`at least ${repair.missing} are lost`);
  });
});

it.each([
  ["cut to nothing", (file) => truncateSync(file)],
  ["all zeros", (file) => zero(file)],
])("says so when the file is %s", (_what, damage) => {
  after(damage, ({ repair, all }) => expect([repair.kept, all]).toEqual([0, []]));
});

it("fails a message whose body is damaged, without the body, and forgets a damaged part of a transfer", () => {
  const damage = (file) => {
    for (const text of ["<402>", "<600>", "<1000>", "the first part"]) flipIn(file, text);
    markDamaged(file);
  };
  after(damage, ({ store, repair }) => {
    const failures = entriesOf(store, FAILURES).map(({ serial, body, notes }) => [serial, body.length, notes.failure]);
    const failure = expect.objectContaining({ bodyLost: true, queue: OUTBOX });
    expect(failures).toEqual([402, 600, 1000].map((serial) => [serial, 0, failure]));
    expect(repair).toMatchObject({ kept: WAITING.length - 3, failed: 3, missing: 0 });
    expect(store.facts.get("held 3 central")).toEqual({ epoch: "a", position: 9 });
  });
});

it("routes again the direct messages of a lost queue, marked, and fails its broadcasts", () => {
  after(
    (file) => zeroRoot(file, "lanes"),
    ({ store, serials }) => {
      const due = store.entries.due(0, 1e6);
      expect(due.map(({ serial }) => serial)).toEqual(WAITING.filter((serial) => !isBroadcast(serial)));
      expect(due.every(({ head }) => head.message.possibleRepeat)).toBe(true);
      expect(store.depth(DELAYS)).toBe(due.length);
      expect(serials(FAILURES)).toEqual(WAITING.filter(isBroadcast));
    },
  );
});

it.each([
  ["a bit flips in a message in the log", (file) => flipIn(`${file}-wal`, "<402>"), 1],
  ["the log's salt is damaged", (file) => flipBit(`${file}-wal`, 17), 0],
  ["the log's header is zeroed", (file) => zero(`${file}-wal`, 0, 32), 0],
  ["the file beside the log is cut to nothing", (file) => truncateSync(file), 0],
])("keeps the commits that SQLite would drop when %s", (_what, damage, failed) => {
  const look = ({ repair, all }) => expect([repair.failed, all]).toEqual([failed, WAITING]);
  after(damage, look, "crashed");
});

it("takes a torn last commit for a power cut, and not for damage", () => {
  const tear = (file) => zero(`${file}-wal`, statSync(`${file}-wal`).size - 4096);
  const look = ({ store, repair, all }) => {
    expect([repair, store.facts.get("last"), all]).toEqual([undefined, undefined, WAITING]);
  };
  after(tear, look, "crashed");
});

it.each(["copying", "mending"])("finishes a repair that was cut short while %s", (step) => {
  const interrupt = (file) => {
    zeroRoot(file, "lanes");
    let rows = 0;
    const cut = () => {
      throw new Error("cut short");
    };
    const rebuilding = {
      migrations: MIGRATIONS,
      check: ignore,
      began: ignore,
      keeper(draft) {
        const keep = soundRowKeeper(draft);
        return (row) => (step === "copying" && ++rows > 500 ? cut() : keep(row));
      },
      mend: (draft) => cut(salvage(draft, 6, 0)),
    };
    expect(() => openOrRebuild(file, rebuilding)).toThrow("cut short");
  };
  after(interrupt, ({ all }) => expect(all).toEqual(WAITING));
});

it("refuses a newer format, and leaves it untouched", () => {
  const file = copyOf("crashed");
  flipBit(file, 63, 1);
  const contents = () => Buffer.concat([readFileSync(file), readFileSync(`${file}-wal`)]);
  const before = contents();
  expect(() => open(file)).toThrow("has format 3");
  expect(contents().equals(before)).toBe(true);
});

it("opens after any flipped bit, zeroed stretch or cut, and then holds no wrong body", () => {
  const place = fc.oneof(fc.nat(200), fc.nat(14 * PAGE_BYTES), fc.noBias(fc.nat(2 ** 24)));
  const target = fc.constantFrom(["stopped", ""], ["crashed", ""], ["crashed", "-wal"]);
  const property = fc.property(
    target,
    fc.constantFrom("flip", "zero", "cut"),
    place,
    fc.nat(7),
    (to, how, at, size) => {
      const [name, suffix] = to;
      const damage = (store) => {
        const file = store + suffix;
        const start = at % statSync(file).size;
        // These two bytes could name a newer format.
        if (how === "flip" && (start === 62 || start === 63)) return;
        if (how === "flip") flipBit(file, start, size);
        else if (how === "zero") zero(file, start, start + 8 * 4 ** size);
        else truncateSync(file, start);
      };
      const look = ({ store, all }) => {
        expect(store.db.prepare("INSERT INTO blobs (holders) VALUES (1)").run().changes).toBe(1);
        const found = new Set(all);
        // A bit costs at most the rows of its page.
        if (how === "flip") expect(WAITING.filter((serial) => !found.has(serial)).length).toBeLessThan(25);
      };
      after(damage, look, name);
    },
  );
  fc.assert(property, { seed: 4, numRuns: Number(process.env.DAMAGE_RUNS ?? 40), endOnFailure: true });
});
