import { statSync } from "node:fs";
import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError } from "../lib/errors.ts";
import { partsOf } from "../lib/message/encoding.ts";
import { errorOfRefusal } from "../lib/message/refusal.ts";
import { formatBytes, parseDuration } from "../lib/units.ts";
import { checkOneBody, nameOf, readBody, readChunks } from "./input.ts";
import { decoderFor, readLines } from "./lines.ts";
import { messageFrom } from "./message-fields.ts";
import type { BodyOptions, MessageOptions } from "./message-flags.ts";
import { checkReachable, type Router } from "./outage.ts";
import { counted, note, print } from "./output.ts";
import { Progress } from "./progress.ts";
import { publishBatch } from "./publisher.ts";
import { LineSender } from "./send-lines.ts";
import { type SiteOptions, withSite } from "./site-client.ts";

export interface PublishOptions extends MessageOptions, BodyOptions, SiteOptions {
  wait: string;
}

/** What `send` and `broadcast` do. */
export async function publish(text: string | undefined, options: PublishOptions): Promise<void> {
  const message = messageFrom(options);
  const waitMs = parseDuration(options.wait, "--wait");
  checkOneBody(text, options);
  if (options.encoding !== undefined) decoderFor(options.encoding);
  await withSite(options, async ({ router }) => {
    await checkReachable(router);
    if (options.lines === undefined)
      await publishOne(router, { ...message, body: await readBody(text, options) }, waitMs);
    else await publishLines(new LineSender(router, message, waitMs), options.lines, options.encoding);
  });
}

async function publishOne(router: Router, message: Message, waitMs: number): Promise<void> {
  for (const endMs = performance.now() + waitMs; ; ) {
    const [result] = await publishBatch(router, [partsOf(message)], waitMs);
    if (result === undefined) throw new FairleadError("INTERNAL", "the Router gave no result for the message");
    const { id, duplicate, refusal } = result;
    if (duplicate && message.idempotencyKey !== "")
      note("the site knows this idempotency key, so nothing new is stored");
    if (refusal === undefined) return print(id);
    if (refusal.reason !== "RATE_LIMITED" || performance.now() + refusal.retryAfterMs >= endMs)
      throw errorOfRefusal(refusal);
    await sleep(Math.max(refusal.retryAfterMs, 50));
  }
}

async function publishLines(sender: LineSender, file: string, encoding: string | undefined): Promise<void> {
  let readBytes = 0;
  let fileBytes = 0;
  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of readChunks(file)) {
      if (readBytes === 0 && file !== "-") fileBytes = statSync(file, { throwIfNoEntry: false })?.size ?? 0;
      readBytes += chunk.length;
      yield chunk;
    }
  }
  const progress = new Progress(() => {
    const whole = fileBytes >= readBytes ? ` of ${formatBytes(fileBytes)}` : "";
    return `${counted(sender.stored, "message")} stored, ${formatBytes(readBytes)}${whole} read`;
  });
  try {
    for await (const lines of readLines(chunks(), { encoding, warn: note })) await sender.send(lines);
  } catch (error) {
    if (!(error instanceof FairleadError) || error.code === "ABORTED" || sender.stored === 0) throw error;
    throw new FairleadError("ABORTED", `stopped with ${sender.stored} stored: ${error.message}`);
  } finally {
    progress.end();
  }
  const { stored, repeated, skipped } = sender;
  if (stored + skipped === 0) note(`${nameOf(file)} has no line to send`);
  await print(`${stored} stored${repeated > 0 ? `, of which ${repeated} had been stored before` : ""}`);
  if (skipped > 0)
    throw new FairleadError("ABORTED", `${counted(skipped, "line")} could not be sent; the others are stored`);
}
