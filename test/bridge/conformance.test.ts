import { create } from "@bufbuild/protobuf";
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from "vitest";
import { Cause, MessageSchema, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { sleep, systemClock } from "../../lib/clock.ts";
import { Dispatcher } from "../../lib/inboxes/dispatcher.ts";
import { partsOf } from "../../lib/message/encoding.ts";
import { idOf } from "../../lib/message/parcel.ts";
import { MIB } from "../../lib/units.ts";
import { embeddedBackend } from "../../services/router/backend.ts";
import { rabbitBackend } from "../../services/router/bridge/rabbit-backend.ts";
import { clusterBackend } from "../../services/router/cluster/cluster-backend.ts";
import { direct, until } from "../support/index.ts";
import { hasRabbit, type Rabbit, startRabbit } from "../support/rabbit.ts";
import { openBackend } from "./open-backend.ts";

const textOf = ({ body }) => String(Buffer.from(body.subarray()));
const numbered = (count) => Array.from({ length: count }, (_, index) => String(index));
const withRabbit = hasRabbit();
let rabbit: Rabbit;

beforeAll(async () => {
  if (withRabbit) rabbit = await startRabbit({ vhosts: ["classic", "quorum"] });
});
afterAll(() => rabbit?.stop());

describe.each([
  ["SQLite", embeddedBackend, ""],
  ...(withRabbit
    ? [
        ["classic queues", rabbitBackend, "classic"],
        ["quorum queues", clusterBackend, "quorum"],
      ]
    : []),
])("inboxes in %s", (_name, backendOf, vhost) => {
  let [site, store, queue, queues] = [undefined, undefined, "", 0];

  beforeAll(() => {
    site = openBackend(backendOf, { rabbitmq: vhost ? rabbit.urlOf(vhost) : [], cluster: vhost === "quorum" });
    store = site.backend.inboxes;
  });
  afterAll(() => site.backend.stop());
  beforeEach(() => {
    queue = `direct/a${++queues}`;
    store.declare(queue, 100_000);
  });

  const put = async (bodies, fields = {}) => {
    const draftOf = (body) => partsOf(create(MessageSchema, direct("s", "central/a", body, fields)));
    const parcels = bodies.map((body) => site.publisher.mint(draftOf(body)));
    await store.put(queue, parcels);
    return parcels.map(idOf);
  };
  const read = () => {
    const reader = store.read(queue, { available() {}, lost() {} });
    onTestFinished(() => reader.close());
    return reader;
  };
  const take = async (reader, count, bytes = MIB) => {
    const items = [];
    const more = () => items.push(...reader.take({ count: count - items.length, bytes, instanceOnly: false }));
    await until(() => more() === count, { everyMs: 2 });
    await reader.markTaken();
    return items;
  };
  const dispatcher = () => {
    const rules = { store, clock: systemClock, random: Math.random, retryBackoffMs: 100, maxAttempts: () => 3 };
    const opened = new Dispatcher({ ...rules, onError: (error) => expect.unreachable(String(error)) });
    onTestFinished(() => opened.stop());
    return opened;
  };
  const forwarded = () => until(() => vhost === "" || site.stored(queue) === 0);
  const depth = () => expect.poll(() => store.depth(queue).depth);
  const failure = (id) => until(() => site.failures.get(id));

  it("gives messages back in order, whole and under their ids", async () => {
    const ids = await put(numbered(2500), { headers: { unit: "kn" }, correlationId: "c", ttlMs: 600_000n });
    const items = await take(read(), 2500);
    expect(items.map(idOf)).toEqual(ids);
    expect(items.map(textOf)).toEqual(numbered(2500));
    expect(items[0].head.message).toMatchObject({ headers: { unit: "kn" }, correlationId: "c" });
    expect(items[0].deadlineMs - systemClock.now()).toBeGreaterThan(500_000);
    expect(items.filter((item) => item.redelivered)).toEqual([]);
  });

  it("gives a first message that is over the byte limit, and an empty one", async () => {
    const large = Buffer.alloc(2 * MIB, "ab");
    await put([large, ""]);
    expect(
      (await take(read(), 2, 10)).map(
        ({ body }) => Buffer.compare(body, large.subarray(0, body.length)) || body.length,
      ),
    ).toEqual([2 * MIB, 0]);
  });

  it("counts a message until it is settled", async () => {
    await put(numbered(3));
    await depth().toBe(3);
    const reader = read();
    const items = await take(reader, 3);
    await depth().toBe(3);
    await expect.poll(() => store.depth(queue).oldestAgeMs).toBeGreaterThan(0);
    await reader.acknowledge(items);
    await depth().toBe(0);
  });

  it("returns what a closed reader held: in order, marked, and with its attempts", async () => {
    await put(numbered(4));
    const reader = read();
    const [, second, third] = await take(reader, 3);
    const attempts = [{ endedAtMs: 5, reason: "busy" }];
    await reader.acknowledge([second]);
    await reader.postpone(third, attempts, 77);
    reader.close();
    expect((await take(read(), 3)).map((item) => ({ ...item, body: textOf(item) }))).toMatchObject([
      { body: "0", redelivered: true, attempts: [] },
      { body: "2", redelivered: true, attempts, notBeforeMs: 77 },
      { body: "3", redelivered: false },
    ]);
  });

  it("keeps the order across readers that each take a few", async () => {
    await put(numbered(60));
    const texts = [];
    for (const count of [20, 1, 1, 5, 1, 12, 2, 18]) {
      const reader = read();
      const items = await take(reader, count);
      // A quorum queue's count of consumers can run high, and then the mark errs on the safe side.
      texts.push(...items.map((item) => (item.redelivered && vhost !== "quorum" ? "again" : textOf(item))));
      await reader.acknowledge(items);
      reader.close();
    }
    expect(texts).toEqual(numbered(60));
  });

  it("keeps the order of more large messages than it will hold in memory", async () => {
    const padded = numbered(48).map((text) => text.padEnd(MIB));
    await put([...padded, ...numbered(50)]);
    await forwarded();
    const reader = read();
    reader.take({ count: 1000, bytes: 1, instanceOnly: true });
    // Time to be sent more than it keeps. Without that the test only shows less.
    await sleep(400);
    const texts = [];
    await until(
      () => {
        const items = reader.take({ count: 1000, bytes: 1, instanceOnly: false });
        texts.push(...items.map((item) => textOf(item).trim()));
        return reader.acknowledge(items).then(() => texts.length === 98);
      },
      { everyMs: 0 },
    );
    expect(texts).toEqual([...numbered(48), ...numbered(50)]);
  });

  it("keeps what it holds when it is declared again", async () => {
    await put(["kept"]);
    store.declare(queue, 5);
    expect((await take(read(), 1)).map(textOf)).toEqual(["kept"]);
  });

  // RabbitMQ 3 has no priorities in quorum queues.
  if (vhost !== "quorum") {
    it("puts high priority first", async () => {
      await put(numbered(3));
      await put(["urgent"], { priority: Priority.HIGH });
      await forwarded();
      expect((await take(read(), 4)).map(textOf)).toEqual(["urgent", "0", "1", "2"]);
    });
  }

  it("fails what is left when it is removed", async () => {
    const ids = await put(numbered(700));
    await store.remove(queue, { cause: Cause.BAD_APP, detail: "gone" });
    expect(ids.map((id) => site.failures.get(id)?.cause)).toEqual(ids.map(() => Cause.BAD_APP));
    await depth().toBe(0);
  });

  it("retries with backoff, and then fails the message with its history", async () => {
    const [id] = await put(["stubborn"]);
    const inboxes = dispatcher();
    const consumer = inboxes.open(queue);
    const startMs = performance.now();
    for (const attempt of [1, 2, 3]) {
      const [lease] = await consumer.next();
      expect(lease).toMatchObject({ attempt, redelivered: attempt > 1 });
      await inboxes.settle(consumer.id, [{ tags: [lease.tag], outcome: Outcome.RETRY, reason: `no ${attempt}` }]);
    }
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(299);
    const attempts = [1, 2, 3].map((attempt) => ({ reason: `no ${attempt}` }));
    expect(await failure(id)).toMatchObject({ cause: Cause.REJECTED, attempts });
    await depth().toBe(0);
  });

  it("gives a message to another consumer when its lease runs out", async () => {
    await put(["slow"]);
    const inboxes = dispatcher();
    await inboxes.fetch(queue, { leaseMs: 50, waitMs: 30_000 });
    expect(await inboxes.open(queue).next()).toMatchObject([{ attempt: 2, redelivered: true }]);
  });

  it("keeps delivering past messages that wait out a backoff", async () => {
    await put(numbered(6));
    const inboxes = dispatcher();
    const consumer = inboxes.open(queue, { prefetch: 1 });
    for (const body of numbered(6)) {
      const [{ item, tag }] = await consumer.next();
      expect(textOf(item)).toBe(body);
      await inboxes.settle(consumer.id, [{ tags: [tag], outcome: Outcome.RETRY, delayMs: 600_000 }]);
    }
  });

  it("never delivers a message whose TTL has run out", async () => {
    await put(["first"]);
    const [stale] = await put(["stale"], { ttlMs: 50n });
    await put(["last"]);
    await sleep(60);
    const inboxes = dispatcher();
    const consumer = inboxes.open(queue);
    const texts = [];
    while (texts.length < 2) texts.push(...(await consumer.next()).map(({ item }) => textOf(item)));
    expect(texts).toEqual(["first", "last"]);
    expect((await failure(stale)).cause).toBe(Cause.EXPIRED);
  });
});
