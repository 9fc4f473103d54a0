import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { afterEach, beforeEach, describe, expect, it, vi } from "vitest";
import { Cause, MessageSchema, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { systemClock } from "../clock.ts";
import { Head } from "../message/head.ts";
import { secureRandom } from "../random.ts";
import { Dispatcher } from "./dispatcher.ts";
import { MemoryInboxes } from "./memory-inboxes.ts";

const QUEUE = "direct/reports";
const { ACK, RETRY, REJECT, EXTEND, RELEASE } = Outcome;
const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
const serials = (leases) => leases.map(({ item }) => item.serial);

function setUp() {
  const [failed, errors, acknowledged, readers] = [[], [], [], []];
  const store = new MemoryInboxes(systemClock, (_queue, { serial }, fault) => failed.push({ serial, ...fault }));
  const read = store.read.bind(store);
  store.read = (queue, events) => {
    const reader = { ...read(queue, events), events };
    vi.spyOn(reader, "close");
    readers.push(reader);
    return reader;
  };
  const dispatcher = new Dispatcher({
    store,
    clock: systemClock,
    random: secureRandom,
    retryBackoffMs: 100,
    maxAttempts: () => 3,
    onAcknowledged: (_queue, items) => acknowledged.push(...items.map(({ serial }) => serial)),
    onError: (error) => errors.push(error),
  });
  let serial = 0;
  const put = (count, { ttlMs, bytes = 1, ...fields } = {}) => {
    const head = Head.of(create(MessageSchema, fields));
    const deadlineMs = ttlMs && systemClock.now() + ttlMs;
    const body = Buffer.alloc(bytes);
    const parcel = () => ({ origin: "origin", serial: ++serial, head, body, deadlineMs });
    return store.put(QUEUE, Array.from({ length: count }, parcel));
  };
  const open = (options) => {
    const consumer = dispatcher.open(QUEUE, options);
    return {
      ...consumer,
      /** What comes within `ms`. */
      async within(ms = 0) {
        const stop = new AbortController();
        const next = consumer.next(stop.signal);
        await pass(ms);
        stop.abort();
        return next;
      },
      settle: (leases, outcome, rest) =>
        dispatcher.settle(consumer.id, [{ tags: leases.map(({ tag }) => tag), outcome, ...rest }]),
    };
  };
  return { dispatcher, store, put, open, failed, errors, acknowledged, readers };
}

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

describe("leases", () => {
  it("keeps to the prefetch and the limit, and reports tags settled twice", async () => {
    const { put, open, acknowledged, dispatcher } = setUp();
    await put(10);
    const consumer = open({ prefetch: 3, limit: 5 });
    const first = await consumer.next();
    expect(serials(first)).toEqual([1, 2, 3]);
    expect(dispatcher.load(QUEUE)).toEqual({ consumers: 1, leased: 3 });
    expect(await consumer.within()).toEqual([]);
    expect(await consumer.settle(first, ACK)).toEqual([]);
    expect(await consumer.settle(first, ACK)).toEqual([1, 2, 3]);
    expect(serials(await consumer.next())).toEqual([4, 5]);
    expect(await consumer.within()).toEqual([]);
    expect(acknowledged).toEqual([1, 2, 3]);
  });

  it("gives about 1 MiB at a time", async () => {
    const { put, open } = setUp();
    await put(10, { bytes: 400_000 });
    expect(await open().next()).toHaveLength(3);
  });

  it("shares messages among waiting consumers", async () => {
    const { put, open } = setUp();
    const batches = Promise.all([open().next(), open().next()]);
    await put(4);
    expect((await batches).map(serials)).toEqual([
      [1, 3],
      [2, 4],
    ]);
  });

  it("gives back in order, at no cost, what is released or left by a consumer", async () => {
    const { put, open } = setUp();
    await put(4);
    const [first, second] = [open({ prefetch: 3 }), open()];
    await first.settle((await first.next()).slice(2), RELEASE);
    first.close();
    const again = await second.next();
    expect(again.map(({ item, redelivered, attempt }) => [item.serial, redelivered, attempt])).toEqual([
      [1, true, 1],
      [2, true, 1],
      [3, true, 1],
      [4, false, 1],
    ]);
    await expect(first.next()).rejects.toThrow("closed");
  });

  it("doubles the backoff, counts a lapsed lease, and fails the last attempt with its history", async () => {
    const { put, open, failed } = setUp();
    await put(1);
    const consumer = open({ leaseMs: 1000 });
    await consumer.settle(await consumer.next(), RETRY, { reason: "busy" });
    expect(await consumer.within(99)).toEqual([]);
    expect(await consumer.within(1)).toMatchObject([{ attempt: 2, redelivered: true }]);
    expect(await consumer.within(1199)).toEqual([]);
    await consumer.settle(await consumer.within(1), RETRY, { reason: "still busy" });
    expect(failed).toMatchObject([
      {
        cause: Cause.REJECTED,
        attempts: [{ reason: "busy" }, { reason: "its lease ran out" }, { reason: "still busy" }],
      },
    ]);
  });

  it("extends a lease, and rejects for good", async () => {
    const { put, open, failed } = setUp();
    await put(1);
    const consumer = open({ leaseMs: 1000 });
    const leases = await consumer.next();
    await consumer.settle(leases, EXTEND, { delayMs: 5000 });
    await pass(4999);
    expect(await consumer.settle(leases, REJECT, { reason: "bad" })).toEqual([]);
    expect(failed).toMatchObject([{ cause: Cause.REJECTED, detail: "the consumer rejected it: bad" }]);
  });

  it("fails what has expired, at the front and while held", async () => {
    const { put, open, failed } = setUp();
    await put(5000, { ttlMs: 10 });
    await put(2, { ttlMs: 500, orderKey: "a" });
    await put(1, { orderKey: "a" });
    await pass(10);
    const consumer = open();
    await consumer.settle(await consumer.next(), RETRY, { delayMs: 60_000 });
    expect(serials(await consumer.within(490))).toEqual([5003]);
    expect(failed.filter(({ cause }) => cause === Cause.EXPIRED)).toHaveLength(5002);
  });

  it("keeps fetched leases past the call, and closes the reader after them", async () => {
    const { put, dispatcher, readers } = setUp();
    const empty = dispatcher.fetch(QUEUE, { waitMs: 50 });
    await pass(50);
    expect((await empty).leases).toEqual([]);
    await put(2);
    const { consumerId, leases } = await dispatcher.fetch(QUEUE);
    expect(dispatcher.queueOf(consumerId)).toBe(QUEUE);
    await dispatcher.settle(consumerId, [{ tags: leases.map(({ tag }) => tag), outcome: ACK }]);
    expect(dispatcher.queueOf(consumerId)).toBeUndefined();
    expect(readers.map(({ close }) => close.mock.calls.length)).toEqual([1, 1]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it("refuses options and outcomes out of range", async () => {
    const { open } = setUp();
    expect(() => open({ prefetch: 10_001 })).toThrow("prefetch: 10001 is not a whole number from 0 to 10000");
    expect(() => open({ leaseMs: 900_001 })).toThrow("lease_ms");
    expect(() => open({ instanceOnly: true })).toThrow("instance");
    await expect(open().settle([], 0)).rejects.toThrow("settlements.outcome");
    await expect(open().settle([], RETRY, { delayMs: 900_001 })).rejects.toThrow("delay_ms");
  });
});

describe("order keys and instances", () => {
  it("looks past a blocked key, but only so far, and never lets it hold up a reply", async () => {
    const { put, open } = setUp();
    await put(5000, { orderKey: "a" });
    await put(1, { orderKey: "b" });
    await put(15_000, { orderKey: "a" });
    await put(1, { orderKey: "c" });
    const consumer = open({ instance: "one" });
    expect(serials(await consumer.next())).toEqual([1, 5001]);
    await put(1, { instance: "one" });
    expect(serials(await consumer.next())).toEqual([20_003]);
  });

  it("keeps the keys of two tenants apart", async () => {
    const { put, open } = setUp();
    for (const tenant of ["acme", "beta"]) await put(2, { orderKey: "vessel:1", tenant });
    expect(serials(await open({}).next())).toEqual([1, 3]);
  });

  it("gives a reply to its instance alone, and after a minute's absence to anyone", async () => {
    const { put, open } = setUp();
    const [ordinary, one] = [open(), open({ instance: "one", instanceOnly: true })];
    await put(1, { scope: Scope.RESPONSE, correlationId: "@one/1" });
    await put(1, { scope: Scope.RESPONSE, correlationId: "@two/1" });
    await put(1);
    await ordinary.settle(await ordinary.next(), ACK);
    const replies = await one.next();
    expect(serials(replies)).toEqual([1]);
    await one.settle(replies, ACK);
    expect(await ordinary.within(59_999)).toEqual([]);
    expect(serials(await ordinary.within(1))).toEqual([2]);
  });

  it("fails a message whose instance stays away when nothing else reads the inbox", async () => {
    const { put, open, failed } = setUp();
    await put(1, { instance: "gone" });
    expect(await open({ instance: "one", instanceOnly: true }).within(60_000)).toEqual([]);
    expect(failed).toMatchObject([{ serial: 1, cause: Cause.BAD_APP }]);
  });

  it("ends every message once, and each key's in order, whatever consumers do", async () => {
    const action = fc.constantFrom("put", "put", "take", "take", "reopen", "wait", ACK, ACK, RETRY, REJECT, RELEASE);
    const property = fc.asyncProperty(fc.array(fc.tuple(action, fc.nat(2)), { size: "large" }), async (steps) => {
      const { put, open, failed, acknowledged, dispatcher } = setUp();
      const seat = () => ({ consumer: open({ prefetch: 2, leaseMs: 1000 }), leases: [] });
      const seats = [seat(), seat(), seat()];
      const keys = [undefined];
      const ended = () => [...acknowledged, ...failed.map(({ serial }) => serial)];
      const take = async ({ consumer, leases }, ms) => {
        for (const lease of await consumer.within(ms)) {
          const key = keys[lease.item.serial];
          const first = keys.findIndex((each, serial) => each === key && !ended().includes(serial));
          if (key !== "") expect(lease.item.serial).toBe(first);
          leases.push(lease);
        }
      };
      for (const [step, n] of steps) {
        if (step === "put") await put(1, { orderKey: keys[keys.push(["", "a", "b"][n]) - 1] });
        else if (step === "take") await take(seats[n]);
        else if (step === "wait") await pass(600);
        else if (step !== "reopen") await seats[n].consumer.settle(seats[n].leases.splice(0, 1), step);
        else seats.splice(n, 1, seat())[0].consumer.close();
      }
      for (const { consumer } of seats) consumer.close();
      const last = seat();
      for (const _ of keys) {
        await take(last, 500);
        await last.consumer.settle(last.leases.splice(0), ACK);
      }
      expect(ended().sort((a, b) => a - b)).toEqual([...keys.keys()].slice(1));
      dispatcher.stop();
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  }, 60_000);
});

describe("a store that fails", () => {
  it("ends the consumers and gives everything back when a write is refused", async () => {
    const { put, open, readers, errors } = setUp();
    await put(2);
    const consumer = open();
    const leases = await consumer.next();
    readers[0].acknowledge = () => Promise.reject(new Error("disk full"));
    await expect(consumer.settle(leases.slice(0, 1), ACK)).rejects.toThrow("disk full");
    await expect(consumer.next()).rejects.toMatchObject({ code: "UNAVAILABLE" });
    expect(errors).toHaveLength(1);
    expect(serials(await open().next())).toEqual([1, 2]);
  });

  it("forgets the leases that the store has lost", async () => {
    const { put, open, readers } = setUp();
    await put(1);
    const consumer = open();
    const leases = await consumer.next();
    readers[0].events.lost();
    expect(await consumer.settle(leases, ACK)).toEqual([1]);
    await put(1);
    expect(serials(await consumer.next())).toEqual([2]);
  });
});
