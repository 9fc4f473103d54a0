import { connect } from "amqplib";
import { Relay } from "../../lib/relay/relay.ts";
import { type Rabbit, startRabbit } from "../../test/support/rabbit.ts";
import { consumeAmqp, publishAmqp } from "./amqp-adapter.ts";
import type { Pair } from "./pair.ts";

/** One letter, since the name crosses the link with every message. */
const QUEUE = "t";

export interface Brokers {
  vessel: Rabbit;
  shore: Rabbit;
  stop(): Promise<unknown>;
}

export async function startBrokers(): Promise<Brokers> {
  const [vessel, shore] = await Promise.all([startRabbit({ plugins: ["rabbitmq_shovel"] }), startRabbit()]);
  return { vessel, shore, stop: () => Promise.all([vessel.stop(), shore.stop()]) };
}

/** A broker at each end, and aboard a Shovel that acknowledges a message once the shore has confirmed it. */
export async function shovelPair(headers?: object): Promise<Pair> {
  const { vessel, shore, stop } = await startBrokers();
  const relay = await Relay.start({ to: shore.port });
  relay.refuse();
  for (const { url } of [vessel, shore]) {
    const connection = await connect(url);
    await (await connection.createChannel()).assertQueue(QUEUE, { durable: true });
    await connection.close();
  }
  const shovel = {
    // With no host, the source is read inside the broker and not over TCP.
    "src-uri": "amqp://",
    "src-queue": QUEUE,
    "src-prefetch-count": 1000,
    "dest-uri": shore.urlOf("/", relay.port),
    "dest-queue": QUEUE,
    "ack-mode": "on-confirm",
    "reconnect-delay": 1,
  };
  await vessel.ctl("set_parameter", "shovel", "ashore", JSON.stringify(shovel));
  return {
    relay,
    pids: [Number(vessel.pid), Number(shore.pid)],
    load: (job) => publishAmqp(vessel.url, "", QUEUE, job, { headers }),
    consume: (arrivals) => consumeAmqp(shore.url, QUEUE, arrivals),
    async close() {
      await Promise.all([relay.close(), stop()]);
    },
  };
}
