import type { ConsumeMessage } from "amqplib";
import { sleep } from "../../../lib/clock.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Bridge } from "./bridge.ts";
import { Subscription } from "./subscription.ts";

/** The most that a crash repeats. */
const PREFETCH = 1000;
const BATCH_BYTES = 4 * MIB;

/**
 * Makes a batch safe elsewhere, and acknowledges each message once it is. It gives up when `ended` aborts. If it
 * throws, what is unacknowledged comes again.
 */
export type BatchHandler = (
  batch: ConsumeMessage[],
  acknowledge: (safe: ConsumeMessage[]) => void,
  ended: AbortSignal,
) => Promise<void>;

/** Hands everything that enters a queue to `handle`, a batch at a time and in order, until the Router stops. */
export function drain(queue: string, bridge: Bridge, handle: BatchHandler): Promise<void> {
  const { brokers, topology, log, site, stopping: stopped } = bridge;
  return keepTrying(`reading ${queue}`, stopped, log, async (working) => {
    await brokers.canConsume(stopped);
    if (stopped.aborted) return;
    // A machine of a cluster that can keep nothing leaves the queue to the others.
    if (site.backend.refusal() !== undefined) return sleep(100, stopped);
    await topology.ensure(queue);
    const changed = new Signal();
    const subscription = await Subscription.open(brokers.consuming, {
      queue,
      quorum: bridge.replicated,
      prefetch: PREFETCH,
      changed: () => changed.notify(),
    });
    const ended = new AbortController();
    const end = (): void => ended.abort();
    stopped.addEventListener("abort", end);
    subscription.ended.addEventListener("abort", end);
    try {
      while (!stopped.aborted) {
        subscription.ended.throwIfAborted();
        const batch = subscription.take(PREFETCH, BATCH_BYTES);
        if (batch.length > 0 && site.backend.refusal() !== undefined) return;
        if (batch.length > 0) await handle(batch, (safe) => subscription.acknowledge(safe), ended.signal);
        working();
        if (batch.length === 0) await changed.wait(ended.signal);
      }
      // What is already here would come back marked as a possible repeat.
      const rest = await subscription.finish();
      if (rest.length > 0) await handle(rest, (safe) => subscription.acknowledge(safe), ended.signal);
    } finally {
      stopped.removeEventListener("abort", end);
      await subscription.close();
    }
  });
}
