import type { Socket } from "node:net";
import { Alarm, systemClock } from "../clock.ts";
import { KIB, MIB } from "../units.ts";
import type { LinkProfile } from "./profiles.ts";

/** Bytes arrive a packet at a time, or on a fast line in as many packets as a timer's tick holds. */
const PACKET_BYTES = 1460;
const TICK_MS = 4;

/** The modem's queue holds a round trip of data, and no less than this. */
const LEAST_QUEUE_BYTES = 16 * KIB;
const MOST_HELD_BYTES = 16 * MIB;

interface Packet {
  /** When it reaches the far end. */
  dueMs: number;
  /** Undefined for the end of the stream. */
  bytes: Buffer | undefined;
}

/**
 * One direction of one connection. Each packet waits its turn on the line, then travels for half a round trip. The
 * sender is not read while the queue is full or the receiver does not read, so that TCP pushes back on it.
 */
export class Flow {
  readonly #packets: Packet[] = [];
  readonly #alarm = new Alarm(systemClock, () => this.#deliver());
  #heldBytes = 0;
  #lineFreeMs: number;
  #silent = false;

  /** Nothing goes on the line before `openMs`. `ended` is called once the sender's close has crossed. */
  constructor(
    private readonly sender: Socket,
    private readonly receiver: Socket,
    private readonly profile: () => LinkProfile,
    openMs: number,
    private readonly ended: () => void,
  ) {
    this.#lineFreeMs = openMs;
    sender.on("data", (chunk: Buffer) => this.#take(chunk)).on("close", () => this.#take(undefined));
    receiver.on("drain", () => this.#regulate());
  }

  /** From now on nothing arrives, not even the sender's close. */
  silence(): void {
    this.#silent = true;
    this.#packets.length = 0;
    this.#alarm.clear();
    this.sender.resume();
  }

  #take(chunk: Buffer | undefined): void {
    if (this.#silent) return;
    const { roundTripMs, bitsPerSecond } = this.profile();
    const bytesPerMs = bitsPerSecond / 8000;
    const size = Math.max(PACKET_BYTES, Math.floor(bytesPerMs * TICK_MS));
    this.#lineFreeMs = Math.max(this.#lineFreeMs, systemClock.now());
    if (chunk === undefined) this.#packets.push({ dueMs: this.#lineFreeMs + roundTripMs / 2, bytes: undefined });
    for (let start = 0; chunk !== undefined && start < chunk.length; start += size) {
      const bytes = chunk.subarray(start, start + size);
      this.#lineFreeMs += bytes.length / bytesPerMs;
      this.#heldBytes += bytes.length;
      this.#packets.push({ dueMs: this.#lineFreeMs + roundTripMs / 2, bytes });
    }
    this.#deliver();
  }

  #deliver(): void {
    const nowMs = systemClock.now();
    const waiting = this.#packets.findIndex(({ dueMs }) => dueMs > nowMs);
    for (const { bytes } of this.#packets.splice(0, waiting < 0 ? this.#packets.length : waiting)) {
      this.#heldBytes -= bytes?.length ?? 0;
      if (bytes === undefined) this.ended();
      else if (this.receiver.writable) this.receiver.write(bytes);
    }
    if (this.#packets[0] !== undefined) this.#alarm.setBy(this.#packets[0].dueMs);
    this.#regulate();
  }

  #regulate(): void {
    if (this.#silent) return;
    const { roundTripMs, bitsPerSecond } = this.profile();
    const bytesPerMs = bitsPerSecond / 8000;
    const travellingBytes = roundTripMs === 0 ? 0 : (bytesPerMs * roundTripMs) / 2;
    const queueBytes = Math.max(LEAST_QUEUE_BYTES, 2 * travellingBytes, bytesPerMs * 4 * TICK_MS);
    const full = this.#heldBytes >= Math.min(travellingBytes + queueBytes, MOST_HELD_BYTES);
    if (full || this.receiver.writableNeedDrain) this.sender.pause();
    else this.sender.resume();
  }
}
