import type { Notice } from "../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { FairleadError, printable } from "../lib/errors.ts";
import { perHead } from "../lib/message/head.ts";
import { causeName } from "../lib/routing/notice.ts";
import { INBOX_KINDS } from "../lib/routing/queue.ts";
import { parseCount, parseDuration } from "../lib/units.ts";
import { Consumer, type Delivered } from "./consumer.ts";
import { oneOf } from "./message-fields.ts";
import { bodyJson, messageJson } from "./message-json.ts";
import { checkReachable } from "./outage.ts";
import { counted, interrupted, jsonLine, write } from "./output.ts";
import { Progress } from "./progress.ts";
import { type SiteOptions, withSite } from "./site-client.ts";

export interface ReceiveOptions extends SiteOptions {
  as: string;
  inbox: string;
  count?: string;
  idle?: string;
  json?: boolean;
  reject?: boolean;
}

const NEWLINE = Buffer.from("\n");

export async function receive(options: ReceiveOptions): Promise<void> {
  const inbox = oneOf(INBOX_KINDS, options.inbox, "--inbox") ?? INBOX_KINDS.direct;
  const count = options.count === undefined ? Number.POSITIVE_INFINITY : parseCount(options.count, "--count");
  const idleMs = options.idle === undefined ? Number.POSITIVE_INFINITY : parseDuration(options.idle, "--idle");
  await withSite(options, async ({ router }) => {
    await checkReachable(router);
    const consumer = new Consumer(router, {
      adapter: options.as,
      inbox,
      count,
      idleMs,
      outcome: options.reject ? Outcome.REJECT : Outcome.ACK,
      signal: interrupted(),
      handle: (messages) => write(options.json ? messages.map(asJson).join("") : asBodies(messages)),
    });
    // Where the bodies scroll by, they are the progress.
    const watched = process.stderr.isTTY && !process.stdout.isTTY;
    const progress = watched ? new Progress(() => `${counted(consumer.handled, "message")} received`) : undefined;
    await consumer.run().finally(() => progress?.end());
    if (options.count === undefined || consumer.handled >= count) return;
    throw new FairleadError("ABORTED", `only ${consumer.handled} of ${count} messages came`);
  });
}

function asBodies(messages: Delivered[]): Buffer {
  const parts: Uint8Array[] = [];
  for (const { head, body } of messages) {
    const notice = body.length === 0 ? head.message.notice : undefined;
    parts.push(notice === undefined ? body : Buffer.from(inWords(notice)), NEWLINE);
  }
  return Buffer.concat(parts);
}

/** A notice has no body, so this stands in for one. */
function inWords({ cause, originalId, originalTarget, site, detail }: Notice): string {
  return printable(
    `${causeName(cause)}: ${originalId} for ${formatAddress(originalTarget)} failed at ${site}: ${detail}`,
  );
}

const headJson = perHead((head) => messageJson(head.message));

function asJson({ id, head, body, ttlMs, redelivered, attempt }: Delivered): string {
  return jsonLine({ id, ...headJson(head), ...bodyJson(body), ttlMs, redelivered, attempt });
}
