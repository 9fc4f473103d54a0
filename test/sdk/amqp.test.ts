import { connect as dial } from "amqplib";
import { afterAll, beforeAll, describe, onTestFinished } from "vitest";
import { amqp, grpc } from "../../client/index.ts";
import { inboxName } from "../../lib/amqp/names.ts";
import { needs, until } from "../support/index.ts";
import { startRabbit } from "../support/rabbit.ts";
import { onBroker } from "../support/rabbit-adapter.ts";
import { useMesh } from "../support/use-mesh.ts";
import { sharedConversations } from "./shared-conversations.ts";
import { sharedMessages } from "./shared-messages.ts";
import { filesOf, scenariosOf, upTo, VESSEL, worldOf } from "./world.ts";

describe.skipIf(!needs("rabbitmq-server", "apt-get install rabbitmq-server"))("the SDK over AMQP", () => {
  const mesh = useMesh();
  const [sites, broker] = [{}, {}];
  const urlOf = (site, port) => broker.node.urlOf(site === VESSEL ? "vessel" : "central", port);
  const world = worldOf(sites, (site) => amqp({ url: urlOf(site), retryBackoffMs: 20 }));

  beforeAll(async () => {
    broker.node = await startRabbit({ vhosts: ["central", "vessel"] });
    const options = (site) => ({ adapters: filesOf(site), settings: { rabbitmq: urlOf(site) } });
    const pair = await mesh.pair(options("central"), options(VESSEL));
    Object.assign(sites, { central: pair.central, [VESSEL]: pair.vessel });
    for (const site of ["central", VESSEL]) {
      const queues = filesOf(site)
        .filter(({ Direct }) => Direct.Enable)
        .flatMap(({ Name }) => ["direct", "broadcast", "feedback"].map((kind) => inboxName(`${kind}/${Name}`)));
      await until(
        () => onBroker(urlOf(site), (channel) => Promise.all(queues.map((queue) => channel.checkQueue(queue)))),
        { timeoutMs: 120_000, everyMs: 200 },
      );
    }
  }, 300_000);
  afterAll(() => broker.node?.stop());

  const test = scenariosOf(world);
  sharedMessages(test);
  sharedConversations(test, world);

  test("says what it cannot give", async ({ expect, app, newApp, service, to, from }) => {
    const lacking = { code: "UNIMPLEMENTED", reason: "NOT_OVER_AMQP" };
    await expect(app.send(to, 1, { idempotencyKey: "k" })).rejects.toMatchObject(lacking);
    await expect(app.send(to, 1, { orderKey: "k" })).rejects.toMatchObject(lacking);
    expect(() => newApp({ leaseMs: 1000 })).toThrow("leases: not available over AMQP");
    service.handle((message) => message.extend().catch(({ reason }) => reason));
    expect(await app.request(to, 1)).toBe("NOT_OVER_AMQP");
    await expect(newApp().request(to, 1)).rejects.toThrow(
      `another instance reads the direct inbox of ${from.split("/")[1]}`,
    );
  });

  test.alone("asks and answers an adapter that knows only Drex's headers", async (given) => {
    const { expect, newApp, to, from } = given;
    const [name, app] = [to.split("/")[1], newApp({ transport: grpc({ at: sites[VESSEL].address() }) })];
    const connection = await dial(urlOf("central"));
    onTestFinished(() => connection.close());
    const channel = await connection.createChannel();
    const publish = (scope, correlationId, text) => {
      const headers = {
        "x.abs.site.src.type": "central",
        "x.abs.app.src.name": name,
        "x.abs.site.trg.type": "vessel",
        "x.abs.site.trg.id": "1",
        "x.abs.app.trg.name": from.split("/")[1],
        "x.abs.scope": scope,
      };
      channel.publish("e.cc.drex.portal", "", Buffer.from(text), { headers, correlationId });
    };
    const replies = [];
    const onMessage = ({ content, properties: { headers, correlationId } }) => {
      if (headers["x.abs.scope"] === "REQUEST") publish("RESPONSE", correlationId, `${content} pong`);
      else replies.push([headers["x.abs.scope"], correlationId, String(content)]);
    };
    await channel.consume(`q.cc.drex.inbox.direct.adapter.${name}`, onMessage, { noAck: true });
    expect(String(await app.request(to, "ping"))).toBe("ping pong");
    app.handle(({ body }) => `${body} and back`);
    publish("REQUEST", "42", "there");
    await expect.poll(() => replies).toEqual([["RESPONSE", "42", "there and back"]]);
  });

  test.alone("stores a batch once when its confirms are lost", async ({ expect, newApp, service, to, from }) => {
    const [got, heard] = [[], []];
    service.handle(({ body }) => got.push(body));
    const relay = await mesh.relay({ to: broker.node.port });
    const app = newApp({ transport: amqp({ url: urlOf(VESSEL, Number(new URL(relay.url).port)) }) });
    app.handle(({ body }) => heard.push(body));
    await app.send(to, 0);
    relay.silence("down");
    const sent = Promise.all([app.send(to, 1), app.send(to, 2)]);
    await expect.poll(() => got).toEqual(upTo(3));
    relay.cut();
    relay.restore();
    await sent;
    await Promise.all([app.send(to, 3), service.send(from, "still there?")]);
    await expect.poll(() => [got, heard]).toEqual([upTo(4), ["still there?"]]);
  });
});
