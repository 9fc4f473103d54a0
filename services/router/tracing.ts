import type { Message } from "../../gen/fairlead/v1/message_pb.ts";
import type { Clock } from "../../lib/clock.ts";
import { idOf, type Parcel } from "../../lib/message/parcel.ts";
import type { ProcessContext } from "../../lib/process/run.ts";
import { causeName } from "../../lib/routing/notice.ts";
import { describeQueue } from "../../lib/routing/queue.ts";
import { logIdsOf } from "../../lib/tracing/ids.ts";
import type { Step } from "../../lib/tracing/spans.ts";
import type { Observer } from "./observer.ts";

export interface Tracing extends Observer {
  /** Sends the last spans. */
  close(): Promise<void>;
}

/**
 * Turns each step of a message's way into a span, with `--otlp`, and into a log line, with `--log-level debug`. With
 * neither it gives undefined, and a message costs nothing. `clock` is the site's.
 */
export async function openTracing(context: ProcessContext, clock: Pick<Clock, "now">): Promise<Tracing | undefined> {
  const { settings, log } = context;
  const logging = log.isLevelEnabled("debug");
  if (!settings.otlp && !logging) return undefined;
  const spans = settings.otlp ? new (await import("../../lib/tracing/spans.ts")).Spans(context) : undefined;

  const record = (parcel: Parcel, step: Step, done?: string): void => {
    const message = readable(parcel);
    if (message === undefined) return;
    const id = idOf(parcel);
    spans?.record(message, id, step);
    if (logging && done !== undefined) log.debug(logIdsOf(message, id), `${id} ${done}`);
  };
  const since = (enteredMs: number): number => Math.max(0, clock.now() - enteredMs);
  return {
    accepted: (parcel) => record(parcel, { name: "accept" }, "is accepted"),
    sent(parcel, peer, enteredMs) {
      const step = { name: "cross link", tookMs: since(enteredMs), attributes: { "fairlead.peer": peer } };
      record(parcel, step, `has crossed the link to ${peer}`);
    },
    arrived: (parcel, peer) =>
      record(parcel, { name: "arrive", attributes: { "fairlead.peer": peer } }, `has arrived from ${peer}`),
    delivered(parcel, queue, enteredMs) {
      const step = { name: "deliver", tookMs: since(enteredMs), attributes: { "fairlead.queue": queue } };
      record(parcel, step, `is delivered from ${describeQueue(queue)}`);
    },
    // A failure is logged at every level, by whoever counts it.
    failed: (parcel, { cause, detail }) =>
      record(parcel, { name: "fail", error: detail, attributes: { "error.type": causeName(cause) } }),
    close: async () => spans?.close(),
  };
}

/** A message whose headers were damaged on disk belongs to no trace. */
function readable(parcel: Parcel): Message | undefined {
  try {
    return parcel.head.message;
  } catch {
    return undefined;
  }
}
