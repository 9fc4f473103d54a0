import { crc32 } from "node:zlib";
import { create } from "@bufbuild/protobuf";
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { type LedgerEvent, LedgerEventSchema } from "../../gen/fairlead/v1/ledger_pb.ts";
import type { BreakerState } from "../../lib/breaker.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import { MIB } from "../../lib/units.ts";

/** Where a ledger's changes are made durable. The ledger itself is an index of them. */
export interface EventLog {
  /** Resolves once the events are durable and this machine's ledger shows them. If it rejects, any may be in. */
  append(events: LedgerEvent[]): Promise<void>;
  /** Resolves once the ledger shows everything that any machine had appended before the call. */
  catchUp(): Promise<void>;
  breakers(): BreakerState[];
  close(): Promise<void>;
}

/** On a single machine the ledger's own commit is the log. */
export function localLog(ledger: { apply(events: LedgerEvent[]): void }): EventLog {
  return {
    append: async (events) => ledger.apply(events),
    catchUp: async () => {},
    breakers: () => [],
    close: async () => {},
  };
}

const PIECE_BYTES = MIB;

export function addedEvents(failure: Failure): LedgerEvent[] {
  const { id, message } = failure;
  const body = message?.body ?? NO_BYTES;
  const added = {
    failure: withBody(failure, body.subarray(0, PIECE_BYTES)),
    bodyBytes: body.length,
    bodyChecksum: checksumOf(body),
  };
  const events = [create(LedgerEventSchema, { kind: { case: "added", value: added } })];
  for (let start = PIECE_BYTES; start < body.length; start += PIECE_BYTES) {
    const content = body.subarray(start, start + PIECE_BYTES);
    events.push(create(LedgerEventSchema, { kind: { case: "piece", value: { id, start, content } } }));
  }
  return events;
}

export function replayedEvent(ids: string[], replayedAt: Timestamp): LedgerEvent {
  return create(LedgerEventSchema, { kind: { case: "replayed", value: { ids, replayedAt } } });
}

export function purgedEvent(ids: string[]): LedgerEvent {
  return create(LedgerEventSchema, { kind: { case: "purged", value: { ids } } });
}

export function withBody(failure: Failure, body: Uint8Array): Failure {
  return { ...failure, message: failure.message && { ...failure.message, body } };
}

export function checksumOf(bytes: Uint8Array): number {
  return bytes.length === 0 ? 0 : crc32(bytes);
}
