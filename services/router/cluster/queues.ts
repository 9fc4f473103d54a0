import { createHash } from "node:crypto";
import { Rank } from "../../../lib/message/parcel.ts";
import { deadSpec, type QueueSpec, queueSpec } from "../bridge/queue-specs.ts";

const OUTBOX = "q.fairlead.outbox.";

/** Quorum queues have no priorities before RabbitMQ 4, so an outbox is one queue for each. */
export const OUTBOX_LEVELS = ["high", "normal", "low"] as const;
export type OutboxLevel = (typeof OUTBOX_LEVELS)[number];

export function levelOf(rank: Rank): OutboxLevel {
  return rank === Rank.LOW ? "low" : rank === Rank.NORMAL ? "normal" : "high";
}

/** A peer's id may be too long for a queue's name, or hold what RabbitMQ strips from one. It is hashed then. */
export function outboxSpec(peer: string, level: OutboxLevel): QueueSpec {
  const name = /^[\w:.-]{1,200}$/.test(peer) ? peer : `#${createHash("sha256").update(peer).digest("hex")}`;
  // One machine at a time reads it, and RabbitMQ hands it to the next when that one lets go or dies.
  return queueSpec(`${OUTBOX}${level}.${name}`, true, deadSpec(true), { "x-single-active-consumer": true });
}

export function isOutboxName(name: string): boolean {
  return name.startsWith(OUTBOX);
}

export const FAILURES_SPEC: QueueSpec = queueSpec("q.fairlead.failures", true);

/** Where a delayed message goes each time that it has waited out a step. */
export const DUE_SPEC: QueueSpec = { ...queueSpec("q.fairlead.due", true), exchange: "e.fairlead.due" };

/**
 * RabbitMQ expires only the head of a queue, so a delay is made of steps, each a queue in which every message waits
 * equally long. Longest first.
 */
export const DELAY_STEPS_MS = [4_096_000, 512_000, 64_000, 8000, 1000, 125] as const;

export function delaySpec(stepMs: number): QueueSpec {
  return queueSpec(`q.fairlead.delay.${stepMs}`, true, DUE_SPEC, { "x-message-ttl": stepMs });
}

/** The longest step that does not overshoot, or else the shortest. */
export function stepFor(leftMs: number): number {
  return DELAY_STEPS_MS.find((stepMs) => stepMs <= leftMs) ?? Math.min(...DELAY_STEPS_MS);
}
