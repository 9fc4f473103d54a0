import { fromBinary, toBinary } from "@bufbuild/protobuf";
import { type Frame, FrameSchema } from "../../gen/fairlead/v1/sync_pb.ts";
import type { Clock } from "../../lib/clock.ts";
import type { FairleadError } from "../../lib/errors.ts";
import { Signal } from "../../lib/signal.ts";
import { broken, type Codec, violation, type Wire } from "../../services/router/link/wire.ts";
import type { Time } from "./time.ts";

export interface Profile {
  name: string;
  oneWayMs: number;
  bytesPerSecond: number;
}

/** The way from a site to the one above it. */
export class Path {
  /** Dials fail, or go unanswered. */
  state: "open" | "cut" | "silent" = "open";
  #ends: End[] = [];

  constructor(
    private readonly time: Time,
    readonly profile: Profile,
  ) {}

  /** The dialler's end. `accept` is given the other, and says whether anything listens. */
  dial(accept: (end: End) => boolean): End {
    const [near, far] = [new End(this.time, this.profile), new End(this.time, this.profile)];
    near.other = far;
    far.other = near;
    this.#ends = [...this.#ends.filter((end) => !end.ended), near, far];
    near.deaf = far.deaf = this.state === "silent";
    this.time.after(this.profile.oneWayMs, () => {
      if (this.state !== "silent" && (this.state === "cut" || !accept(far))) near.end(broken("ECONNREFUSED"));
    });
    return near;
  }

  cut(): void {
    for (const end of this.#ends) end.end(broken("the connection was lost"));
  }

  /** The connections that are open now lose everything from here on, toward the ends that `choose` picks. */
  silence(choose: () => boolean): void {
    for (const end of this.#ends) end.deaf ||= choose();
  }
}

export class End implements Wire {
  other: End;
  deaf = false;
  /** Its Router has crashed, so it neither sends nor reads. */
  dead = false;
  ended: FairleadError | undefined;
  sentBytes = 0;
  readonly frames = this.#read();
  #arrivedBytes = 0;
  #busyUntilMs = 0;
  #arrived: Frame[] = [];
  readonly #changed = new Signal();

  constructor(
    private readonly time: Time,
    private readonly profile: Profile,
  ) {}

  /** A frame that takes long to cross is heard while it does. */
  get receivedBytes(): number {
    const crossing = !this.deaf && !this.other.dead && this.other.#busyUntilMs > this.time.nowMs;
    return this.#arrivedBytes + (crossing ? this.time.nowMs / 1e9 : 0);
  }

  identify(): undefined {}

  send(frame: Frame): void {
    const bytes = toBinary(FrameSchema, frame);
    this.sentBytes += bytes.length;
    this.#cross(bytes.length + 16, (other) => {
      other.#arrivedBytes += bytes.length + 16;
      other.#arrived.push(fromBinary(FrameSchema, bytes));
      other.#changed.notify();
    });
  }

  close(error: FairleadError): void {
    this.#cross(0, (other) => other.end(error));
    this.end(error);
  }

  end(error: FairleadError): void {
    this.ended ??= error;
    if (!this.dead) this.#changed.notify();
  }

  /** A process that dies has its sockets closed for it; a machine that loses power says nothing. */
  die(loudly: boolean): void {
    if (loudly) this.#cross(0, (other) => other.end(broken("the connection was lost")));
    this.dead = true;
    this.ended ??= broken("dead");
  }

  #cross(bytes: number, arrive: (other: End) => void): void {
    const { time, profile, other } = this;
    if (this.ended !== undefined) return;
    this.#busyUntilMs = Math.max(this.#busyUntilMs, time.nowMs) + (bytes * 1000) / profile.bytesPerSecond;
    time.after(this.#busyUntilMs - time.nowMs + profile.oneWayMs, () => {
      if (!other.deaf && other.ended === undefined) arrive(other);
    });
  }

  async *#read(): AsyncIterable<Frame> {
    for (;;) {
      if (this.#arrived.length > 0 && !this.dead) yield this.#arrived.shift();
      else if (this.ended !== undefined && !this.dead) throw this.ended;
      else await this.#changed.wait();
    }
  }
}

/**
 * Brotli runs on other threads, whose timing no seed decides. This stands in: it compresses nothing, but like a real
 * stream it breaks if a frame is skipped, repeated or out of turn.
 */
export function countingCodec(time: Pick<Clock, "after">): Codec {
  let written = 0;
  let read = -1;
  return {
    async compress(bytes) {
      await new Promise<void>((resolve) => time.after(bytes.length % 3, resolve));
      return { restart: written === 0, data: Buffer.concat([Uint8Array.of(written++), bytes]) };
    },
    async inflate(data, restart) {
      read = restart ? 0 : read + 1;
      if (data[0] !== read % 256) throw violation("the compressed stream has a gap");
      await new Promise<void>((resolve) => time.after(data.length % 3, resolve));
      return Buffer.from(data.subarray(1));
    },
    rest() {
      written = 0;
    },
    close() {},
  };
}
