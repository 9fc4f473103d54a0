import { create } from "@bufbuild/protobuf";
import { Area, MessageSchema, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { FairleadError } from "../../lib/errors.ts";
import { partsOf } from "../../lib/message/encoding.ts";
import { idOf } from "../../lib/message/parcel.ts";
import { noticeFor } from "../../lib/routing/notice.ts";
import { OPEN_CALLER } from "../../lib/security/caller.ts";
import { bodyOf } from "./judge.ts";
import type { Life, Machine } from "./machine.ts";
import type { World } from "./world.ts";

const AREAS = [Area.NONE, Area.LOCAL, Area.WIDE, Area.WIDE];

/** What runs beside each Router: senders, consumers, and Feedback's loop. */
export class Adapters {
  constructor(private readonly world: World) {}

  attach(machine: Machine, life: Life): void {
    const queues = ["direct/app", "broadcast/app", "feedback/app", "direct/spare"];
    if (machine.site === "cloud") queues.push("direct/for-b", "broadcast/for-b");
    for (const queue of queues) void this.#consume(machine, life, queue);
    void this.#keepLedger(machine, life);
  }

  /** Starts a sender, which hands over a few batches of like messages, one after another. */
  startSender(): void {
    const { chance, machines, time } = this.world;
    const machine = chance.pick(machines);
    const fleet = machine.fleet || chance.pick(["a", "b"]);
    const fields = {
      source: { adapter: "app" },
      tenant: machine.site === "cloud" || chance.oneIn(2) ? fleet : "b",
      priority: chance.pick([Priority.LOW, Priority.NORMAL, Priority.NORMAL, Priority.HIGH]),
      replaceKey: chance.oneIn(8) ? "position" : "",
      ...this.#destination(),
    };
    let afterMs = 0;
    for (let batches = chance.between(1, 4); batches > 0; batches--) {
      time.after(afterMs, () => void this.#publish(machine, fleet, fields));
      afterMs += chance.pick([0, 5, 300, 3000]);
    }
  }

  #destination() {
    const { chance } = this.world;
    if (chance.oneIn(5)) {
      const [vessel, central, cloud] = [chance.pick(AREAS.slice(1)), chance.pick(AREAS), chance.pick(AREAS)];
      return { broadcast: { topic: chance.oneIn(6) ? "gossip" : "news.today", vessel, central, cloud } };
    }
    const site = chance.pick(["cloud", "central", "central", "vessel:1", "vessel:1", "vessel:2"]);
    const adapter = chance.pick(["app", "app", "app", "app", "spare", "spare", "for-b"]);
    return { target: { site, adapter }, requestFeedback: !chance.oneIn(3) };
  }

  /** A batch whose answer is lost is sent again under its key, as the SDK does. */
  async #publish(machine: Machine, fleet: string, fields): Promise<void> {
    const { chance, judge, time } = this.world;
    const letters = Array.from({ length: chance.between(1, 4) }, () => {
      const ttlMs = chance.oneIn(6) ? BigInt(chance.pick([300, 2000, 10_000, 3_600_000])) : undefined;
      const delayMs = chance.oneIn(10) ? BigInt(chance.pick([100, 4000])) : 0n;
      const message = create(MessageSchema, { ...fields, ttlMs, delayMs });
      return judge.written(
        machine,
        fleet,
        message,
        chance.oneIn(12) ? chance.between(3000, 60_000) : chance.between(8, 200),
      );
    });
    const drafts = letters.map((letter) => partsOf({ ...letter.message, body: bodyOf(letter) }));
    const key = { key: `${letters[0].number}`, content: Buffer.alloc(0) };
    const attempt = (tries: number) => {
      const { life } = machine;
      const retry = time.after(1000, () => tries < 8 && attempt(tries + 1));
      const answered = (outcomes) => {
        if (life.over) return;
        retry();
        for (const [index, outcome] of outcomes.entries()) {
          judge.answered(letters[index], outcome instanceof FairleadError ? outcome : idOf(outcome));
        }
      };
      life?.router.publisher.publish(drafts, OPEN_CALLER, key).then(answered, expectRefusal(life));
    };
    attempt(0);
  }

  async #consume(machine: Machine, life: Life, queue: string): Promise<void> {
    const { chance, judge } = this.world;
    const { dispatcher, keeper } = life.router;
    const pause = (choices: number[]) => sleep(this.world.calm ? 1 : chance.pick(choices), undefined, life.clock);
    for (; !life.over; await sleep(2000, undefined, life.clock)) {
      if (!keeper.canRead(queue)) continue;
      const consumer = dispatcher.open(queue, { prefetch: chance.pick([1, 3, 100]), leaseMs: 3000 });
      try {
        do {
          const leases = await consumer.next();
          if (life.over) return;
          for (const lease of leases) judge.delivered(machine, queue, lease);
          await pause([1, 1, 1, 20, 500, 4000]);
          const settlements = leases.map(({ tag, item }) => {
            const fails = !this.world.calm && chance.oneIn(8);
            const outcome = fails
              ? chance.pick([Outcome.RETRY, Outcome.RETRY, Outcome.REJECT, Outcome.RELEASE])
              : Outcome.ACK;
            if (outcome === Outcome.ACK) judge.handled(machine, queue, item);
            return { tags: [tag], outcome };
          });
          await dispatcher.settle(consumer.id, settlements);
        } while (this.world.calm || !chance.oneIn(10));
      } catch (error) {
        expectRefusal(life)(error);
      }
      if (!life.over) consumer.close();
    }
  }

  async #keepLedger(machine: Machine, life: Life): Promise<void> {
    const { chance, judge } = this.world;
    const { failures } = life.router;
    while (!life.over) {
      const taken = await failures.take(60_000);
      if (life.over) return;
      for (const failure of taken) judge.recorded(machine, failure);
      await sleep(this.world.calm ? 1 : chance.pick([1, 50, 2000]), undefined, life.clock);
      const recorded = taken.map((failure) => ({ id: failure.id, notice: noticeFor(failure) }));
      // An answer may be lost, and the call made again.
      for (let calls = chance.oneIn(4) ? 2 : 1; calls > 0; calls--)
        await failures.settle(recorded).catch(expectRefusal(life));
    }
  }
}

/** A living Router fails a call only with an error that is meant for its caller. */
function expectRefusal(life: Life) {
  return (error: unknown) => {
    if (!life.over && !(error instanceof FairleadError)) throw error;
  };
}
