import { randomUUID } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import type { ConsumeMessage, Options } from "amqplib";
import { type LedgerEvent, LedgerEventSchema } from "../../gen/fairlead/v1/ledger_pb.ts";
import { type Broker, replyCode } from "../../lib/amqp/broker.ts";
import type { Outgoing } from "../../lib/amqp/publisher.ts";
import { FairleadError } from "../../lib/errors.ts";
import { encode } from "../../lib/grpc/codec.ts";
import { MIB } from "../../lib/units.ts";
import type { LedgerLimits } from "./ledger.ts";

export const STREAM = "q.fairlead.ledger";
/** An event is at most a little over 1 MiB, so this also bounds the bytes in hand. */
export const PREFETCH = 200;
/** Changes nothing. Once it has come back, so has everything that was appended before it. */
export const NOTHING: LedgerEvent = create(LedgerEventSchema);

/** Limits are fixed when the stream is made, so one that exists is taken as it is. */
export async function declareStream(broker: Broker, { ledgerRetention, ledgerQuota }: LedgerLimits): Promise<void> {
  const limits = {
    "x-queue-type": "stream",
    "x-max-age": `${Math.ceil(ledgerRetention / 1000)}s`,
    "x-max-length-bytes": ledgerQuota,
    "x-stream-max-segment-size-bytes": Math.max(MIB, Math.min(64 * MIB, Math.ceil(ledgerQuota / 16))),
  };
  try {
    await broker.ask((channel) => channel.assertQueue(STREAM, { durable: true, arguments: limits }));
  } catch (error) {
    if (replyCode(error) !== 406) throw error;
  }
}

export function outgoingOf(event: LedgerEvent): Outgoing {
  const options = { persistent: true, mandatory: true, messageId: randomUUID() };
  return { exchange: "", routingKey: STREAM, content: encode(LedgerEventSchema, event), options };
}

export function readingFrom(offset: number | "first" | "next"): Options.Consume {
  return { arguments: { "x-stream-offset": typeof offset === "number" ? { "!": "long", value: offset } : offset } };
}

export function offsetOf({ properties }: ConsumeMessage): number {
  return Number(properties.headers?.["x-stream-offset"]);
}

/**
 * Whether the stream goes on past `offset`, found by appending to it. A reader that starts beyond the end of a stream
 * that was made anew is told nothing, and would wait until the new one had grown as long.
 */
export function goesPast(
  broker: Broker,
  offset: number,
  publish: (probe: Outgoing) => Promise<void>,
): Promise<boolean> {
  const probe = outgoingOf(NOTHING);
  return broker.ask(async (channel) => {
    await channel.prefetch(PREFETCH);
    return new Promise<boolean>((resolve, reject) => {
      let over = false;
      const deliver = (message: ConsumeMessage | null): void => {
        if (over || message === null) return;
        over = offsetOf(message) > offset || message.properties.messageId === probe.options.messageId;
        if (over) resolve(offsetOf(message) > offset);
        else channel.ack(message);
      };
      channel.on("close", () => reject(unavailable("its reader was cut off")));
      channel
        .consume(STREAM, deliver, readingFrom("next"))
        .then(() => publish(probe))
        .catch(reject);
    });
  });
}

export function unavailable(why: string): FairleadError {
  return new FairleadError("UNAVAILABLE", `the cluster's ledger, the RabbitMQ stream ${STREAM}, is out of use: ${why}`);
}
