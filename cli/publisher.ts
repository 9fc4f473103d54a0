import { randomUUID } from "node:crypto";
import { fromBinary } from "@bufbuild/protobuf";
import { PublishBatchResponseSchema, type PublishResult } from "../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid, messageOf } from "../lib/errors.ts";
import { isOutage } from "../lib/grpc/client.ts";
import { encodedSize, type MessageParts, writeMessage } from "../lib/message/encoding.ts";
import { FieldWriter } from "../lib/message/wire.ts";
import { formatDuration } from "../lib/units.ts";
import { Outage, type Router } from "./outage.ts";

const MESSAGES = 1;
const IDEMPOTENCY_KEY = 2;
const CALL_TIMEOUT_MS = 60_000;

/** Stores one batch and gives a result for each message. Its key makes it safe to repeat through an outage. */
export async function publishBatch(router: Router, batch: MessageParts[], waitMs: number): Promise<PublishResult[]> {
  const writer = new FieldWriter(batch.reduce((bytes, parts) => bytes + encodedSize(parts) + 5, 64));
  for (const parts of batch) writeMessage(writer, MESSAGES, parts);
  const request = writer.ascii(IDEMPOTENCY_KEY, randomUUID()).finish();
  for (const outage = new Outage(waitMs); ; ) {
    try {
      const response = await router.encoded.publishBatch(request, { timeoutMs: CALL_TIMEOUT_MS });
      return fromBinary(PublishBatchResponseSchema, response).results;
    } catch (error) {
      await outage.wait(error).catch(() => {
        throw explained(error, batch, waitMs);
      });
    }
  }
}

function explained(error: unknown, batch: MessageParts[], waitMs: number): unknown {
  if (isOutage(error)) {
    const unsure = `${batch.length === 1 ? "the message" : `the last ${batch.length} messages`} may or may not be stored`;
    return new FairleadError(
      "UNAVAILABLE",
      `gave up after ${formatDuration(waitMs)}, and ${unsure}: ${messageOf(error)}`,
    );
  }
  // gRPC itself turns away a request that is far over the limit, before the Router sees it.
  if (batch.length > 1 || !/larger than max/.test(messageOf(error))) return error;
  const limit = "the site's limit (--max-body, 16 MiB by default)";
  return invalid("body", `${batch[0]?.body.length} bytes is over ${limit}; send less, or raise it`, "TOO_LARGE");
}
