import { execFile, spawn } from "node:child_process";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { Cause, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { Broker } from "../../lib/amqp/broker.ts";
import { Publisher } from "../../lib/amqp/publisher.ts";
import { receive, type Site, send, textOf, until } from "../support/index.ts";
import { hasRabbit, pikaPython, type Rabbit, startRabbit } from "../support/rabbit.ts";
import { depth, directHeaders, exists, inbox, onBroker, PORTAL, publish, take } from "../support/rabbit-adapter.ts";
import { useMesh } from "../support/use-mesh.ts";
import { failureOf } from "./ledger.ts";

const listener = (Name, Topics) => ({ Name, Broadcast: { Enable: true, Topics } });
const asking = (from, to) => ({ ...directHeaders(from, to), "x.abs.feedback.request": "TRUE" });

describe.skipIf(!hasRabbit())("Drex's adapters", () => {
  const mesh = useMesh();
  let rabbit: Rabbit;
  let central: Site;
  let vessel: Site;
  let ashore: string;
  let aboard: string;

  const notice = async () => (await take(aboard, inbox("feedback", "gps")))[0].properties;

  beforeAll(async () => {
    rabbit = await startRabbit({ vhosts: ["ashore", "aboard"], config: ["max_message_size = 1000000"] });
    [ashore, aboard] = [rabbit.urlOf("ashore"), rabbit.urlOf("aboard")];
    ({ central, vessel } = await mesh.pair(
      {
        settings: { rabbitmq: ashore, drainTimeout: "1500ms" },
        adapters: [
          "reports",
          "echo",
          "idle",
          { Name: "small", Limits: { MaxDepth: 2 } },
          listener("ops", ["fleet.#", "*.status"]),
        ],
      },
      { settings: { rabbitmq: aboard }, adapters: ["gps", listener("panel", ["fleet.*"])] },
    ));
    await Promise.all([exists(ashore, inbox("direct", "reports")), exists(aboard, inbox("direct", "gps"))]);
  });
  afterAll(() => rabbit?.stop());

  it("carries a direct message with its body, properties and headers of every type", async () => {
    const body = Buffer.from([0, 255, 1, 128]);
    const custom = {
      text: "naïve ⚓",
      empty: "",
      bytes: Buffer.from([0, 200]),
      flag: false,
      negative: -70_000,
      large: 2 ** 53 - 1,
      real: 0.1,
      nothing: null,
      time: { "!": "timestamp", value: 1_700_000_000 },
      price: { "!": "decimal", value: { places: 2, digits: 12_345 } },
      list: [1, "two", [true], { in: null }],
      table: { deep: { er: Buffer.from("x") }, odd: { "!": "table", value: { "!": "bang" } } },
      "x.abs.unknown": "kept",
    };
    const properties = {
      messageId: "m-1",
      correlationId: "c-1",
      contentType: "application/x-nmea",
      contentEncoding: "identity",
      replyTo: "somewhere",
      type: "fix",
      appId: "gps 2.0",
      timestamp: 1_700_000_001,
      priority: 3,
    };
    await publish(aboard, body, {
      ...properties,
      expiration: 600_000,
      userId: "fairlead",
      CC: inbox("direct", "idle"),
      headers: { ...custom, ...directHeaders("vessel:forged/gps", "CENTRAL/reports"), "x.fairlead.id": "forged" },
    });
    const [{ content, properties: arrived }] = await take(ashore, inbox("direct", "reports"));
    expect(content).toEqual(body);
    expect(arrived).toMatchObject({ ...properties, deliveryMode: 2, userId: undefined });
    expect(Number(arrived.expiration)).toBeLessThanOrEqual(600_000);
    expect(Number(arrived.expiration)).toBeGreaterThan(500_000);
    expect(arrived.headers).toEqual({
      ...custom,
      "x.abs.site.src.type": "vessel",
      "x.abs.site.src.id": "1",
      "x.abs.app.src.name": "gps",
      "x.abs.site.trg.type": "central",
      "x.abs.app.trg.name": "reports",
      "x.fairlead.id": expect.stringMatching(/^\w+-\d+$/),
      "x.fairlead.stored-at": expect.any(Number),
      "x.fairlead.user-id": "fairlead",
      "x.fairlead.cc": [inbox("direct", "idle")],
    });
    expect(await depth(ashore, inbox("direct", "idle"))).toBe(0);
  });

  it.skipIf(pikaPython() === undefined)("gets an answer from the pika example", async () => {
    const echo = spawn(pikaPython(), ["examples/pika/echo.py", ashore], { stdio: "inherit" });
    onTestFinished(() => void echo.kill());
    const headers = { ...directHeaders("vessel:1/gps", "central/echo"), "x.abs.scope": "request" };
    await publish(aboard, "ahoy", { headers, correlationId: "q-7" });
    const [{ content, properties }] = await take(aboard, inbox("direct", "gps"));
    expect(String(content)).toBe("AHOY");
    expect(properties).toMatchObject({ correlationId: "q-7", headers: { "x.abs.scope": "RESPONSE" } });
  });

  it("broadcasts with only the headers that Drex requires, one copy each", async () => {
    const headers = {
      "x.abs.scope": "BROADCAST",
      "x.abs.topic": "fleet.status",
      "x.abs.site.src.type": "vessel",
      "x.abs.site.src.id": "1",
      "x.abs.bcast.area.vessel": "LOCAL",
    };
    await publish(aboard, "here only", { headers });
    await publish(aboard, ["everywhere", "last"], { headers: { ...headers, "x.abs.bcast.area.central": "wide" } });
    const texts = async (...where) => (await take(...where)).map(({ content }) => String(content));
    expect(await texts(aboard, inbox("broadcast", "panel"), 3)).toEqual(["here only", "everywhere", "last"]);
    expect(await texts(ashore, inbox("broadcast", "ops"), 2)).toEqual(["everywhere", "last"]);
  });

  it("exchanges messages with gRPC adapters, here and on a site without RabbitMQ", async () => {
    const plain = await mesh.site("vessel:2", { above: central, adapters: ["crew"] });
    await publish(aboard, "to the crew", { headers: { ...directHeaders("vessel:1/gps", "vessel:2/crew"), n: 7 } });
    const [message] = await receive(plain, "crew");
    expect(message).toMatchObject({ source: { site: "vessel:1" }, amqp: { headers: { n: { kind: { value: 7n } } } } });
    const id = await send(plain, "crew", "central/reports", "to an AMQP reader", { scope: Scope.LINEAR });
    const [{ properties }] = await take(ashore, inbox("direct", "reports"));
    expect(properties.headers).toMatchObject({ "x.fairlead.id": id, "x.abs.scope": "LINEAR" });
    await publish(ashore, "to a gRPC reader", { headers: directHeaders("central/echo", "central/reports") });
    expect((await receive(central, "reports")).map(textOf)).toEqual(["to a gRPC reader"]);
    await plain.kill();
  });

  it("holds a message for its x-delay", async () => {
    const headers = directHeaders("vessel:1/gps", "central/reports");
    await publish(aboard, "late", { headers: { ...headers, "x-delay": "700" } });
    await publish(aboard, "prompt", { headers });
    const texts = (await take(ashore, inbox("direct", "reports"), 2)).map(({ content }) => String(content));
    expect(texts).toEqual(["prompt", "late"]);
  });

  describe("reports to the ledger, and to the sender on its own site", () => {
    it("an unknown target", async () => {
      const options = { headers: asking("vessel:1/gps", "central/nobody"), messageId: "m-2", correlationId: "c-2" };
      await publish(aboard, "lost", options);
      expect(await notice()).toMatchObject({
        correlationId: "c-2",
        headers: { "x.fairlead.feedback.cause": "BAD_APP", "x.fairlead.feedback.message-id": "m-2" },
      });
    });

    it("a consumer's reject", async () => {
      await publish(aboard, "unwelcome", { headers: asking("vessel:1/gps", "central/reports") });
      const [{ properties }] = await take(ashore, inbox("direct", "reports"), 1, "reject");
      const id = properties.headers["x.fairlead.id"];
      expect((await notice()).headers).toMatchObject({
        "x.fairlead.feedback.cause": "REJECTED",
        "x.fairlead.feedback.id": id,
      });
      const recorded = await failureOf(central, "unwelcome");
      expect(recorded).toMatchObject({ cause: Cause.REJECTED, place: { adapter: "reports" }, message: { id } });
      expect(recorded.message.amqp).toBeUndefined();
    });

    it("an expiry in an inbox", async () => {
      await publish(aboard, "stale", { headers: asking("vessel:1/gps", "central/idle"), expiration: 1500 });
      expect((await notice()).headers["x.fairlead.feedback.cause"]).toBe("EXPIRED");
      expect(await failureOf(central, "stale")).toMatchObject({ cause: Cause.EXPIRED, place: { adapter: "idle" } });
    });

    it("an expiry in the portal, where the rest waits for the Router", async () => {
      await vessel.stop("router");
      await publish(aboard, "too slow", { headers: asking("vessel:forged/gps", "central/reports"), expiration: 1 });
      await publish(aboard, "patient", { headers: asking("vessel:1/gps", "central/reports") });
      await vessel.start("router");
      expect((await notice()).headers["x.fairlead.feedback.cause"]).toBe("EXPIRED");
      expect((await failureOf(vessel, "too slow")).message.source.site).toBe("vessel:1");
      expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("patient");
    });

    it("a full inbox", async () => {
      await publish(aboard, ["1", "2", "one too many"], { headers: asking("vessel:1/gps", "central/small") });
      expect((await notice()).headers["x.fairlead.feedback.cause"]).toBe("OVERFLOW");
      expect((await failureOf(central, "one too many")).cause).toBe(Cause.OVERFLOW);
      expect((await take(ashore, inbox("direct", "small"), 2)).map(({ content }) => String(content))).toEqual([
        "1",
        "2",
      ]);
    });

    it("a body that the target's RabbitMQ will not take, and blocks nothing", async () => {
      await send(vessel, "gps", "central/reports", Buffer.alloc(1_000_001), { requestFeedback: true });
      await send(vessel, "gps", "central/reports", "behind it");
      expect((await notice()).headers["x.fairlead.feedback.detail"]).toContain("max_message_size");
      expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("behind it");
    });
  });

  it("publishes the neighbours of a body that RabbitMQ will not take once each, and in order", async () => {
    const queue = "neighbours";
    await onBroker(ashore, (channel) => channel.assertQueue(queue));
    const broker = new Broker({ urls: [ashore], name: "test" });
    onTestFinished(() => broker.close());
    const publisher = new Publisher(broker);
    const options = { persistent: true, mandatory: true };
    const batchOf = (sizes) =>
      sizes.map((size) => ({ exchange: "", routingKey: queue, content: Buffer.alloc(size), options }));
    const batches = [[1], [2, 900_000, 1_000_001, 3, 1_000_002], [4]];
    const outcomes = await Promise.all(batches.map((sizes) => publisher.publish(batchOf(sizes))));
    expect(outcomes.flat().map(({ kind }) => kind)).toEqual(
      batches.flat().map((size) => (size > 1_000_000 ? "too-large" : "stored")),
    );
    expect((await take(ashore, queue, 5)).map(({ content }) => content.length)).toEqual([1, 2, 900_000, 3, 4]);
    expect(await depth(ashore, queue)).toBe(0);
  });

  it("puts what it cannot read or route in the ledger, and blocks nothing", async () => {
    const good = directHeaders("vessel:1/gps", "central/reports");
    await publish(aboard, "no headers", {});
    await publish(aboard, "stranger", { headers: directHeaders("vessel:1/stranger", "central/reports") });
    await publish(aboard, "huge headers", { headers: { ...good, big: "x".repeat(60_000) } });
    await publish(aboard, "no area", { headers: { ...good, "x.abs.scope": "BROADCAST", "x.abs.topic": "a" } });
    await publish(aboard, "fine", { headers: good });
    expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("fine");
    expect(await failureOf(vessel, "no headers")).toMatchObject({
      cause: Cause.OTHER,
      detail: expect.stringContaining("x.abs.site.trg.type: missing"),
    });
    expect((await failureOf(vessel, "stranger")).cause).toBe(Cause.BAD_APP);
    expect((await failureOf(vessel, "huge headers")).cause).toBe(Cause.OVERFLOW);
    expect((await failureOf(vessel, "no area")).cause).toBe(Cause.OTHER);
  });

  it("declares again what someone deletes", async () => {
    await onBroker(ashore, async (channel) => {
      await channel.deleteQueue(inbox("direct", "reports"));
      await channel.deleteExchange(PORTAL);
    });
    await send(central, "echo", "central/reports", "meanwhile");
    await until(() => onBroker(ashore, (channel) => channel.checkExchange(PORTAL)));
    expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("meanwhile");
    await until(async () => {
      await publish(ashore, "again", { headers: directHeaders("central/echo", "central/idle") });
      return depth(ashore, inbox("direct", "idle"));
    });
  });

  it("loses no publish while the portal's queue is missing", async () => {
    await vessel.stop("router");
    await onBroker(aboard, (channel) => channel.deleteQueue("q.fairlead.portal"));
    await publish(aboard, "unrouted", { headers: directHeaders("vessel:1/gps", "central/reports") });
    await vessel.start("router");
    expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("unrouted");
  });

  it.skipIf(pikaPython() === undefined)("is not blocked by headers that amqplib could never write", async () => {
    const script = `
import json, sys, pika
channel = pika.BlockingConnection(pika.URLParameters(sys.argv[1])).channel()
channel.confirm_delivery()
for body, more in [("over 64 KiB", {"big": "x" * 100_000}), ("odd", {"n": 2**63 - 1, "text": b"\\xff"})]:
    channel.basic_publish("${PORTAL}", "", body, pika.BasicProperties(headers={**json.loads(sys.argv[2]), **more}))`;
    const headers = JSON.stringify(directHeaders("vessel:1/gps", "central/reports"));
    await promisify(execFile)(pikaPython(), ["-c", script, aboard, headers]);
    expect(String((await take(ashore, inbox("direct", "reports")))[0].content)).toBe("odd");
    expect((await failureOf(vessel, "over 64 KiB")).cause).toBe(Cause.OVERFLOW);
  });

  it("uses a queue that exists with other arguments as it is, and says so", async () => {
    const queue = inbox("direct", "legacy");
    await onBroker(ashore, async (channel) => {
      await channel.assertQueue(queue, { maxLength: 2, overflow: "reject-publish" });
      channel.sendToQueue(queue, Buffer.from("from before"));
      await channel.waitForConfirms();
    });
    await central.register("legacy");
    await publish(aboard, ["new", "over its limit"], { headers: directHeaders("vessel:1/gps", "central/legacy") });
    expect((await failureOf(central, "over its limit")).cause).toBe(Cause.OVERFLOW);
    expect((await receive(central, "legacy", 2)).map(textOf)).toEqual(["from before", "new"]);
    expect((await central.status()).alarms.map(({ detail }) => detail).join()).toContain(queue);
  });

  it("removes an inbox that it found as a quorum queue", async () => {
    const queue = inbox("direct", "inherited");
    await onBroker(ashore, (channel) => channel.assertQueue(queue, { arguments: { "x-queue-type": "quorum" } }));
    await central.register("inherited");
    await send(vessel, "gps", "central/inherited", "left behind");
    await until(async () => (await depth(ashore, queue)) === 1);
    central.remove("config/drex-shared/adapters/inherited.json");
    expect((await failureOf(central, "left behind")).cause).toBe(Cause.BAD_APP);
    await expect.poll(() => depth(ashore, queue)).toBeUndefined();
  });

  it("removes an inbox only once it is drained, and loses nothing that a consumer held", async () => {
    const queue = inbox("direct", "leaving");
    await central.register("leaving");
    await publish(aboard, ["read", "held"], { headers: directHeaders("vessel:1/gps", "central/leaving") });
    await until(async () => (await depth(ashore, queue)) === 2);
    await onBroker(ashore, async (channel) => {
      const held = [];
      await channel.consume(queue, (message) => held.push(message));
      await until(() => held.length === 2);
      central.remove("config/drex-shared/adapters/leaving.json");
      await until(
        async () => (await central.status()).adapters.find(({ name }) => name === "leaving")?.inboxes[0].draining,
      );
      channel.ack(held[0]);
      await channel.close();
    });
    expect((await failureOf(central, "held")).cause).toBe(Cause.BAD_APP);
    await until(async () => (await depth(ashore, queue)) === undefined);
  });
});
