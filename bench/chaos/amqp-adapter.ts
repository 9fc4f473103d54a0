import { create } from "@bufbuild/protobuf";
import { type ConfirmChannel, connect } from "amqplib";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { inboxName, PORTAL_EXCHANGE } from "../../lib/amqp/names.ts";
import { readAmqp } from "../../lib/amqp/read.ts";
import { writeAmqp } from "../../lib/amqp/write.ts";
import { asBuffer } from "../../lib/bytes.ts";
import { sleep } from "../../lib/clock.ts";
import { inboxQueue } from "../../lib/routing/queue.ts";
import { AMQP_APP, type Machine } from "./fleet.ts";
import { BATCH_EVERY_MS, type Pace } from "./grpc-adapter.ts";
import type { Letter, Mail } from "./mail.ts";

/** An adapter as Drex's pages describe it. What RabbitMQ has confirmed counts as accepted. */
export async function runAmqpAdapter(url: string, machine: Machine, mail: Mail, pace: Pace): Promise<void> {
  let unconfirmed: Letter[] = [];

  async function consume(channel: ConfirmChannel, kind: "direct" | "feedback"): Promise<void> {
    await channel.consume(inboxName(inboxQueue(kind, AMQP_APP)), (delivery) => {
      if (delivery === null) return void channel.close().catch(() => {});
      const serial = mail.read(readAmqp(delivery.properties, delivery.content).message, machine.site.name);
      if (serial === "reject") return channel.reject(delivery, false);
      channel.ack(delivery);
      if (serial !== undefined) mail.book.acknowledged(serial, machine.site.name);
    });
  }

  async function publish(channel: ConfirmChannel): Promise<void> {
    if (unconfirmed.length === 0 && !pace.sending.aborted) {
      unconfirmed = Array.from({ length: pace.batch }, () => mail.write(machine, AMQP_APP));
    }
    for (const { serial, message } of unconfirmed) {
      const whole = { ...create(MessageSchema, message), messageId: `m${serial}` };
      if (whole.source !== undefined) whole.source.site = machine.site.name;
      channel.publish(PORTAL_EXCHANGE, "", asBuffer(whole.body), writeAmqp(whole));
    }
    await channel.waitForConfirms();
    for (const { serial } of unconfirmed.splice(0)) mail.book.answered(serial, `m${serial}`);
  }

  for (; !pace.running.aborted; await sleep(500, pace.running)) {
    const connection = await connect(url, { timeout: 5000, noDelay: true }).catch(() => undefined);
    if (connection === undefined) continue;
    try {
      const channel = await connection.on("error", () => {}).createConfirmChannel();
      const closed = new AbortController();
      channel.on("error", () => {}).on("close", () => closed.abort());
      await channel.prefetch(100);
      await Promise.all([consume(channel, "direct"), consume(channel, "feedback")]);
      for (; !pace.running.aborted && !closed.signal.aborted; await sleep(BATCH_EVERY_MS)) await publish(channel);
    } catch {
      // The broker was killed. What it had not confirmed is published again.
    }
    await connection.close().catch(() => {});
  }
}
