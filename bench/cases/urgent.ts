import { randomBytes } from "node:crypto";
import { Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { MIB } from "../../lib/units.ts";
import { defineCase, row } from "../framework/case.ts";
import { consume, publishAll } from "../support/adapter.ts";
import { Arrivals, jobOf } from "../support/job.ts";
import { envelopeTo, openLink, RECEIVER, Sites } from "../support/sites.ts";

/** Two minutes of them: over twice the silence after which a link is declared dead. */
const ALARMS = 11;
const APART_MS = 11_000;

export default defineCase({
  title: "High-priority messages behind 4 MiB of bulk, over iridium",
  waits: true,
  limitMs: 600_000,
  async run(bench) {
    await using sites = new Sites();
    const { central, vessel } = await bench.inTurn(() => sites.pairOver("iridium"));
    const bulk = randomBytes(4 * MIB);
    const alarms = Array.from({ length: ALARMS }, (_, index) => Buffer.from(`{"alarm":"fire","zone":${index}}`));
    const sentMs: number[] = [];
    const seconds: number[] = [];
    const arrivals = new Arrivals(jobOf([...alarms, bulk]), (index) => {
      if (index < ALARMS) seconds.push((performance.now() - Number(sentMs[index])) / 1000);
    });
    const consumer = await consume(central.router, RECEIVER, arrivals);
    await publishAll(vessel.router, envelopeTo("central"), jobOf([bulk]));
    await openLink(vessel);
    const dials = vessel.relay.dials;
    for (const alarm of alarms) {
      await sleep(APART_MS);
      sentMs.push(performance.now());
      await publishAll(vessel.router, { ...envelopeTo("central"), priority: Priority.HIGH }, jobOf([alarm]));
    }
    while (arrivals.count < ALARMS) await Promise.race([sleep(100), consumer.done]);
    const redials = vessel.relay.dials - dials;
    // The bulk would take another 23 minutes on this line.
    vessel.relay.setProfile("lan");
    await consumer.done;
    return [
      row("Send to receive", "s", seconds),
      row("Send to receive, worst", "s", Math.max(...seconds), { atMost: 8 }),
      row("Times that the link was declared dead", "", redials, { atMost: 0 }),
    ];
  },
});
