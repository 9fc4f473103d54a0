import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { timestampNow } from "@bufbuild/protobuf/wkt";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { Broker } from "../../lib/amqp/broker.ts";
import { silentLog } from "../../lib/log.ts";
import { Relay } from "../../lib/relay/relay.ts";
import { DAY_MS, GIB, MIB } from "../../lib/units.ts";
import { addedEvents, purgedEvent, replayedEvent } from "../../services/feedback/events.ts";
import { Ledger } from "../../services/feedback/ledger.ts";
import { wholeEntryOf } from "../../services/feedback/search.ts";
import { StreamLog } from "../../services/feedback/stream-log.ts";
import { needs, until } from "../support/index.ts";
import { type Rabbit, startRabbit } from "../support/rabbit.ts";

const LIMITS = { ledgerRetention: DAY_MS, ledgerQuota: GIB };
const added = (id, body = Buffer.from(id)) => addedEvents(create(FailureSchema, { id, message: { body } }));

describe.skipIf(!needs("rabbitmq-server", "apt-get install rabbitmq-server"))("a cluster's ledger", () => {
  let rabbit: Rabbit;
  beforeAll(async () => {
    rabbit = await startRabbit({ vhosts: ["shared", "cut", "lost"], config: [`max_message_size = ${2 * MIB}`] });
  });
  afterAll(() => rabbit?.stop());

  /** One machine's ledger and its view of the stream. `before` is what it recorded while it was alone. */
  function machine(url, before = []) {
    const folder = mkdtempSync(join(tmpdir(), "fairlead-stream-"));
    const ledger = new Ledger(folder, LIMITS, silentLog);
    ledger.apply(before);
    const events = new StreamLog(ledger, { ...LIMITS, rabbitmq: [url] }, silentLog);
    onTestFinished(async () => {
      await events.close();
      ledger.close();
      rmSync(folder, { recursive: true });
    });
    const rows = () => ledger.read((tables) => tables.sql("SELECT * FROM entries ORDER BY seq").all());
    return {
      events,
      rows,
      append: (list) => until(() => events.append(list).then(() => true)),
      ids: () => rows().map(({ id, replayedAt }) => (replayedAt === null ? id : `${id} replayed`)),
      body: (id) => ledger.read((tables) => wholeEntryOf(tables, tables.byId(id))).failure.message.body,
    };
  }

  it("shows every machine the same entries, a new machine and a body over the broker's limit included", async () => {
    const [a, b] = [1, 2].map(() => machine(rabbit.urlOf("shared")));
    const large = Buffer.alloc(3 * MIB, "0123456789a");
    await a.append([...added("1"), ...added("2", large)]);
    expect(a.ids()).toEqual(["1", "2"]);
    const many = Array.from({ length: 500 }, (_, n) => `many-${n}`);
    await b.append([...added("1"), ...many.flatMap((id) => added(id)), replayedEvent(["1"], timestampNow())]);
    await b.append([purgedEvent(many), ...added("3")]);
    const late = machine(rabbit.urlOf("shared"));
    for (const each of [a, b, late]) {
      await each.append([]);
      await each.events.catchUp();
      expect(each.ids()).toEqual(["1 replayed", "2", "3"]);
      expect(each.rows().map(({ seq }) => seq)).toEqual(b.rows().map(({ seq }) => seq));
      expect(large.equals(each.body("2"))).toBe(true);
    }
  });

  it("takes nothing on a machine that is cut off, which catches up on its return", async () => {
    const relay = await Relay.start({ to: rabbit.port });
    onTestFinished(() => relay.close());
    const [near, far] = [rabbit.port, relay.port].map((port) => machine(rabbit.urlOf("cut", port)));
    await far.append(added("before"));
    relay.refuse();
    await expect(far.events.append(added("refused"))).rejects.toMatchObject({ code: "UNAVAILABLE" });
    await near.append(added("during"));
    expect(far.ids()).toEqual(["before"]);
    relay.restore();
    await expect.poll(far.ids).toEqual(["before", "during"]);
  });

  it("takes in what a machine held before it joined, and is filled again if its stream is deleted", async () => {
    const url = rabbit.urlOf("lost");
    const first = machine(url, [...added("old"), ...added("done"), replayedEvent(["done"], timestampNow())]);
    await expect.poll(machine(url).ids).toEqual(["old", "done replayed"]);
    // The old stream is then far longer than the new one will be.
    await first.append(Array(200).fill(purgedEvent([])));
    const operator = new Broker({ urls: [url], name: "test" });
    await operator.ask((channel) => channel.deleteQueue("q.fairlead.ledger"));
    await operator.close();
    await first.append(added("new"));
    const { ids } = machine(url);
    await expect.poll(() => ids().sort()).toEqual(["done replayed", "new", "old"]);
  });
});
