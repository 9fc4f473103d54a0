import { Header, inboxName, PORTAL_EXCHANGE } from "../../lib/amqp/names.ts";
import { type Site, until } from "../../test/support/index.ts";
import { consume, publishAll } from "../support/adapter.ts";
import { envelopeTo, RECEIVER, SENDER, Sites } from "../support/sites.ts";
import { consumeAmqp, publishAmqp } from "./amqp-adapter.ts";
import type { Pair } from "./pair.ts";
import { startBrokers } from "./shovel.ts";

const VESSEL = "vessel:9876543";

/** What a Drex adapter writes to send a direct message from the vessel to Central. */
export const DREX_HEADERS = {
  [Header.sourceType]: "vessel",
  [Header.sourceId]: "9876543",
  [Header.sourceAdapter]: SENDER,
  [Header.targetType]: "central",
  [Header.targetAdapter]: RECEIVER,
};

export interface FairleadPair extends Pair {
  readonly vessel: Site;
  readonly central: Site;
}

interface Options {
  tls?: boolean;
  rabbitmq?: { vessel: string; shore: string };
}

/** The clock starts at the first connection, so the short `--redial` only saves waiting for that. */
export async function fairleadPair({ tls, rabbitmq }: Options = {}): Promise<FairleadPair> {
  const sites = new Sites();
  const central = await sites.start("central", { tls, settings: { rabbitmq: rabbitmq?.shore } });
  const settings = { redial: "1s", rabbitmq: rabbitmq?.vessel };
  const vessel = await sites.start(VESSEL, { tls, above: central, settings });
  return {
    vessel,
    central,
    relay: vessel.relay,
    get pids() {
      return [vessel.pid("router"), central.pid("router")];
    },
    load: (job) => publishAll(vessel.router, envelopeTo("central"), job),
    consume: (arrivals) => consume(central.router, RECEIVER, arrivals),
    close: () => sites.close(),
  };
}

/** Each site has a RabbitMQ of its own, and the adapters speak only AMQP. */
export async function fairleadAmqpPair(): Promise<Pair> {
  const { vessel: aboard, shore, stop } = await startBrokers();
  const pair = await fairleadPair({ rabbitmq: { vessel: aboard.url, shore: shore.url } });
  return {
    relay: pair.relay,
    pids: [...pair.pids, Number(aboard.pid), Number(shore.pid)],
    weighed: pair.pids,
    async load(job) {
      await publishAmqp(aboard.url, PORTAL_EXCHANGE, "", job, { headers: DREX_HEADERS });
      const stored = async (): Promise<boolean> => Number((await pair.vessel.link()).waiting) === job.count;
      await until(stored, { timeoutMs: 300_000, everyMs: 200, what: "the portal to empty into the outbox" });
    },
    consume: (arrivals) => consumeAmqp(shore.url, inboxName(`direct/${RECEIVER}`), arrivals),
    async close() {
      await pair.close();
      await stop();
    },
  };
}
