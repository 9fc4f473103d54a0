import { connect, type Options } from "amqplib";
import { ACK_EVERY, type Consumer, PREFETCH } from "../support/adapter.ts";
import type { Arrivals, Job } from "../support/job.ts";

const UNCONFIRMED = 5000;

/** Resolves once the broker has confirmed the whole job as persistent. */
export async function publishAmqp(
  url: string,
  exchange: string,
  key: string,
  job: Job,
  options: Options.Publish = {},
): Promise<void> {
  const connection = await connect(url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const persistent = { ...options, persistent: true };
  for (let sent = 1; sent <= job.count; sent++) {
    channel.publish(exchange, key, job.body(sent - 1), persistent);
    if (sent % UNCONFIRMED === 0 || sent === job.count) await channel.waitForConfirms();
  }
  await connection.close();
}

export async function consumeAmqp(url: string, queue: string, arrivals: Arrivals): Promise<Consumer> {
  const connection = await connect(url, { noDelay: true });
  const channel = await connection.createChannel();
  await channel.prefetch(PREFETCH);
  const taken = new Promise<void>((resolve, reject) => {
    const consuming = channel.consume(queue, (message) => {
      try {
        if (message === null) throw new Error(`the broker cancelled the consumer of ${queue}`);
        arrivals.take(message.content);
        if (arrivals.complete || arrivals.count % ACK_EVERY === 0) channel.ack(message, true);
        if (arrivals.complete) resolve();
      } catch (error) {
        reject(error);
      }
    });
    consuming.catch(reject);
  });
  // The channel's close is answered only after the acknowledgements before it.
  return { done: taken.then(() => channel.close()).finally(() => connection.close()) };
}
