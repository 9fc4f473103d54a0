import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { Cause, Inbox, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { failureOf } from "../support/failures.ts";
import { direct, drain, publishAll, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let site: Site;

beforeAll(async () => {
  const able = (Name, ...Capabilities) => ({ Name, Capabilities });
  const adapters = [
    ..."app window retried lapsed dropped shared ranked restarted waiting".split(" "),
    { Name: "twice", Limits: { MaxAttempts: 2 } },
    able("ocr.basic", "ocr"),
    able("ocr.full", "ocr", "tables", "handwriting"),
    able("translator", "translate"),
  ];
  site = await mesh.site("central", { adapters });
});

const numbers = (count) => Array.from({ length: count }, (_, n) => String(n));
const bodiesOf = (deliveries) => deliveries.map(({ message }) => textOf(message));
const inboxOf = async (name) =>
  (await site.status()).adapters.find((each) => each.name === name).inboxes.find(({ inbox }) => inbox === Inbox.DIRECT);

/** Opens a Receive stream for the rest of the test. */
async function consume(adapter, request = {}) {
  const stop = new AbortController();
  const got = [];
  let consumerId = "";
  (async () => {
    for await (const response of site.router.call.receive({ adapter, ...request }, stop)) {
      consumerId ||= response.consumerId;
      got.push(...response.deliveries);
    }
  })().catch(() => {});
  onTestFinished(() => stop.abort());
  await until(() => consumerId);
  return {
    got,
    close: () => stop.abort(),
    has: (count) => until(() => got.length >= count && got[count - 1], { everyMs: 5 }),
    settle(deliveries, outcome, more = {}) {
      const tags = [deliveries].flat().map(({ tag }) => tag);
      return site.router.call.settle({ consumerId, settlements: [{ tags, outcome, ...more }] });
    },
  };
}

it("hands a consumer no more than its prefetch, and more as it acknowledges", async () => {
  await sendAll(site, "app", "central/window", numbers(6));
  const consumer = await consume("window", { prefetch: 3 });
  await consumer.has(3);
  expect(await inboxOf("window")).toMatchObject({ depth: 6n, leased: 3, consumers: 1 });
  await consumer.settle(consumer.got.slice(0, 2), Outcome.ACK);
  await consumer.has(5);
  expect(await inboxOf("window")).toMatchObject({ depth: 4n, leased: 3 });
  expect(bodiesOf(consumer.got)).toEqual(numbers(5));
  expect((await consumer.settle(consumer.got[0], Outcome.ACK)).unknownTags).toEqual([consumer.got[0].tag]);
});

it("retries with a growing wait, lets others pass meanwhile, and gives up after five attempts", async () => {
  const consumer = await consume("retried", { prefetch: 1 });
  const [id] = await sendAll(site, "app", "central/retried", ["poison", "good"]);
  const waitsMs = [];
  let settledMs = 0;
  for (let count = 1; count <= 6; count++) {
    const delivery = await consumer.has(count);
    const good = textOf(delivery.message) === "good";
    if (!good) {
      waitsMs.push(performance.now() - settledMs);
      settledMs = performance.now();
    }
    await consumer.settle(delivery, good ? Outcome.ACK : Outcome.RETRY, { reason: `try ${delivery.attempt}` });
  }
  const tries = consumer.got.filter(({ message }) => message.id === id);
  expect(tries.map(({ attempt, redelivered }) => [attempt, redelivered])).toEqual(
    [1, 2, 3, 4, 5].map((n) => [n, n > 1]),
  );
  // From 20 ms, doubled three times, less at most half in jitter.
  expect(waitsMs.at(-1)).toBeGreaterThanOrEqual(80);
  const { cause, attempts, place } = await failureOf(site, id);
  expect([cause, place.adapter]).toEqual([Cause.REJECTED, "retried"]);
  expect(attempts.map(({ reason }) => reason)).toEqual([1, 2, 3, 4, 5].map((n) => `try ${n}`));
  expect((await inboxOf("retried")).depth).toBe(0n);
});

it("counts a lapsed lease as an attempt, up to the limit in the adapter's file", async () => {
  const id = await send(site, "app", "central/twice", "slow");
  const consumer = await consume("twice", { leaseMs: 100 });
  expect((await failureOf(site, id)).attempts).toHaveLength(2);
  expect(consumer.got.map(({ attempt }) => attempt)).toEqual([1, 2]);
});

it("leaves a message with a consumer that extends its lease, while another lapses", async () => {
  await sendAll(site, "app", "central/lapsed", ["extended", "forgotten"]);
  const consumer = await consume("lapsed", { leaseMs: 1500 });
  await consumer.has(2);
  await consumer.settle(consumer.got[0], Outcome.EXTEND, { delayMs: 60_000 });
  await consumer.has(3);
  expect(bodiesOf(consumer.got)).toEqual(["extended", "forgotten", "forgotten"]);
  expect((await consumer.settle([consumer.got[0], consumer.got[2]], Outcome.ACK)).unknownTags).toEqual([]);
});

it("gives what a lost consumer held to the next, in order, marked, and at no cost in attempts", async () => {
  const ids = await sendAll(site, "app", "central/dropped", numbers(3));
  const first = await consume("dropped", { prefetch: 2 });
  await first.has(2);
  first.close();
  await until(async () => (await inboxOf("dropped")).consumers === 0);
  const next = await consume("dropped");
  await next.has(3);
  expect(next.got.map(({ message, redelivered, attempt }) => [message.id, redelivered, attempt])).toEqual([
    [ids[0], true, 1],
    [ids[1], true, 1],
    [ids[2], false, 1],
  ]);
  await next.settle(next.got[0], Outcome.RELEASE);
  expect(await next.has(4)).toMatchObject({ message: { id: ids[0] }, attempt: 1 });
});

it("shares an inbox among competing consumers, each message to one, past one that is stuck", async () => {
  const [stuck, ...workers] = await Promise.all([1, 2, 3].map(() => consume("shared", { prefetch: 5 })));
  await sendAll(site, "app", "central/shared", numbers(60));
  await until(async () => {
    for (const worker of workers) if (worker.got.length > 0) await worker.settle(worker.got, Outcome.ACK);
    return (await inboxOf("shared")).depth === 5n;
  });
  expect(stuck.got).toHaveLength(5);
  for (const { got } of workers) expect(got.length).toBeGreaterThanOrEqual(5);
  expect([stuck, ...workers].flatMap(({ got }) => bodiesOf(got)).sort()).toEqual(numbers(60).sort());
});

it("serves higher priorities first, and each priority in order", async () => {
  const order = ["LOW", "NORMAL", "HIGH", "LOW", "HIGH", "UNSPECIFIED"];
  await publishAll(
    site,
    order.map((name, n) => direct("app", "central/ranked", `${n}`, { priority: Priority[name] })),
  );
  expect((await drain(site, "ranked")).map(textOf)).toEqual(["2", "4", "1", "5", "0", "3"]);
});

describe("a message that names capabilities", () => {
  const needing = (required, optional = []) => ({
    source: { adapter: "app" },
    target: { site: "central" },
    capabilities: { required, optional },
  });

  it.each([
    [["ocr"], [], "ocr.basic"],
    [["ocr"], ["tables"], "ocr.full"],
    [["ocr", "handwriting"], [], "ocr.full"],
    [["translate"], ["ocr"], "translator"],
  ])("needing %j and preferring %j goes to %s, as Explain said", async (required, optional, chosen) => {
    const message = needing(required, optional);
    const { routes, candidates } = await site.router.call.explain({ message });
    expect([routes.map(({ place }) => place.adapter), candidates[0].adapter]).toEqual([[chosen], chosen]);
    const ids = await publishAll(site, [message]);
    expect((await drain(site, chosen)).map(({ id }) => id)).toEqual(ids);
  });

  it("prefers an adapter with a consumer to a more specialised one without", async () => {
    const consumer = await consume("ocr.full");
    const [id] = await publishAll(site, [needing(["ocr"])]);
    expect((await consumer.has(1)).message.id).toBe(id);
  });

  it("fails as BAD_APP when nobody has them all, and Explain shows what each lacks", async () => {
    const message = needing(["ocr", "translate"]);
    const { cause, candidates } = await site.router.call.explain({ message });
    expect(cause).toBe(Cause.BAD_APP);
    expect(candidates.find(({ adapter }) => adapter === "translator").missing).toEqual(["ocr"]);
    expect((await failureOf(site, (await publishAll(site, [message]))[0])).cause).toBe(Cause.BAD_APP);
  });
});

it("explains a route, a failure and a refusal without sending anything", async () => {
  const explain = (from, to) => site.router.call.explain({ message: direct(from, to, "") });
  const before = (await site.status()).totals.accepted;
  expect(await explain("app", "central/app")).toMatchObject({ routes: [{ place: { adapter: "app" } }], cause: 0 });
  expect(await explain("app", "vessel:404/app")).toMatchObject({ routes: [], cause: Cause.BAD_SITE });
  expect(await explain("nobody", "central/app")).toMatchObject({ routes: [], refusal: { reason: "UNREGISTERED" } });
  expect((await site.status()).totals.accepted).toBe(before);
});

it("after kill -9, with the Registry down, delivers again what was not acknowledged and nothing that was", async () => {
  await sendAll(site, "app", "central/restarted", ["done", "held"]);
  await receive(site, "restarted");
  await site.router.call.fetch({ adapter: "restarted" });
  await site.kill("registry", "router");
  await site.start("router");
  await send(site, "app", "central/restarted", "new");
  const { deliveries } = await site.router.call.fetch({ adapter: "restarted", limit: 10 });
  expect(bodiesOf(deliveries)).toEqual(["held", "new"]);
  expect(deliveries[0].redelivered).toBe(true);
});

it("delivers to a waiting consumer in the publish's own commit, and marks only that after a crash", async () => {
  const commits = async () => (await site.status()).totals.commitSeconds.counts.reduce((sum, n) => sum + Number(n), 0);
  const consumer = await consume("waiting", { prefetch: 20 });
  const before = await commits();
  for (const [index, text] of numbers(20).entries()) {
    await send(site, "app", "central/waiting", text);
    await consumer.has(index + 1);
  }
  expect((await commits()) - before).toBeLessThan(40);
  await send(site, "app", "central/waiting", "beyond the prefetch");
  await site.restart("router");
  const { deliveries } = await site.router.call.fetch({ adapter: "waiting", limit: 30 });
  expect(deliveries.map(({ redelivered }) => redelivered)).toEqual([...Array(20).fill(true), false]);
});
