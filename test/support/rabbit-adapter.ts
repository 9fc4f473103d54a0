// An adapter as Drex's two public pages describe one. It uses amqplib, and nothing of Fairlead.
import { type ChannelModel, type ConfirmChannel, connect, type GetMessage, type Options } from "amqplib";
import { until } from "./until.ts";

export const PORTAL = "e.cc.drex.portal";

export function inbox(kind: "direct" | "broadcast" | "feedback", adapter: string): string {
  return `q.cc.drex.inbox.${kind}.adapter.${adapter}`;
}

/** The headers of a direct message between two addresses such as `vessel:1/gps` and `central/reports`. */
export function directHeaders(from: string, to: string): Record<string, unknown> {
  const headers = (end: string, address: string) => {
    const [site = "", adapter] = address.split("/");
    const [type, id = null] = site.split(":");
    return { [`x.abs.site.${end}.type`]: type, [`x.abs.site.${end}.id`]: id, [`x.abs.app.${end}.name`]: adapter };
  };
  return { ...headers("src", from), ...headers("trg", to) };
}

/** Runs `work` on a connection of its own, so that it may follow a restart of the broker. */
export async function onBroker<T>(url: string, work: (channel: ConfirmChannel) => Promise<T>): Promise<T> {
  const connection: ChannelModel = (await connect(url, { noDelay: true })).on("error", () => {});
  try {
    return await work((await connection.createConfirmChannel()).on("error", () => {}));
  } finally {
    await connection.close().catch(() => {});
  }
}

/** Publishes to the portal, and waits for the broker's confirms. */
export function publish(url: string, bodies: string | Buffer | string[], options: Options.Publish): Promise<void> {
  return onBroker(url, async (channel) => {
    for (const body of [bodies].flat())
      channel.publish(PORTAL, "any.routing.key", Buffer.from(body), { persistent: true, ...options });
    await channel.waitForConfirms();
  });
}

/** Waits for `count` messages, and acknowledges them or rejects them for good. */
export async function take(url: string, queue: string, count = 1, verdict = "ack"): Promise<GetMessage[]> {
  await exists(url, queue);
  return onBroker(url, async (channel) => {
    const messages: GetMessage[] = [];
    while (messages.length < count) {
      const message = await until(() => channel.get(queue), { what: `message ${messages.length + 1} in ${queue}` });
      if (verdict === "ack") channel.ack(message);
      else channel.reject(message, false);
      messages.push(message);
    }
    await channel.close();
    return messages;
  });
}

/** How many messages are ready in a queue; undefined if there is no such queue. */
export function depth(url: string, queue: string): Promise<number | undefined> {
  return onBroker(url, (channel) =>
    channel.checkQueue(queue).then(
      ({ messageCount }) => messageCount,
      (error) => (error.code === 404 ? undefined : Promise.reject(error)),
    ),
  );
}

export async function exists(url: string, queue: string): Promise<void> {
  await until(async () => (await depth(url, queue)) !== undefined, { what: `${queue} to exist` });
}

/** Waits until a Router reads the portal. On a new broker its queue and exchange exist a moment before their binding. */
export async function portalOpen(url: string): Promise<void> {
  const read = async () =>
    (await onBroker(url, (channel) => channel.checkQueue("q.fairlead.portal"))).consumerCount > 0;
  await until(read, { what: "a Router to read the portal" });
}
