import { KIB, MIB } from "../../../lib/units.ts";

/** Small enough for the slowest link, large enough that framing stays under 3%. */
const MIN_FRAME_BYTES = 4 * KIB;
export const MAX_WIRE_FRAME_BYTES = 256 * KIB;
/** A frame takes about this long to send, which is how long an urgent message may have to wait for it. */
const FRAME_SECONDS = 0.25;
/** Until the link has been filled, the window starts here and is this many times what has crossed without queueing. */
const FIRST_WINDOW_BYTES = 12 * KIB;
const PROBE_GAIN = 3;
/** Bounds the messages that are held in memory until they are acknowledged. */
const MAX_RAW_IN_FLIGHT = 6 * MIB;
/** A cable is full with less, and what is acknowledged sooner is collected while that is still cheap. */
const MAX_RAW_ON_CABLE = 4 * MIB;
/** No satellite answers this soon. A radio may, and is slower than this. */
const CABLE = { roundTripMs: 20, bytesPerSecond: 250_000 };
const MAX_FRAMES_IN_FLIGHT = 1024;

interface Flight {
  wireBytes: number;
  rawBytes: number;
  sentMs: number;
  /** How much had been acknowledged when it left, and when. */
  deliveredBytes: number;
  deliveredMs: number;
  /** The sender had run out of messages, so a low rate says nothing of the link. */
  starved: boolean;
  /** It left alone and was tiny, so its round trip is the link's own. */
  clean: boolean;
  /** What was in flight once it had left. */
  inFlightBytes: number;
}

/**
 * Measures a link's rate and round trip from its acknowledgements, and keeps just enough in flight to fill it.
 * The rate is the best recent one at which bytes were acknowledged, as in TCP BBR.
 */
export class Pacer {
  /** The shortest recent round trip; zero before the first. */
  roundTripMs = 0;
  /** The latest round trip, with whatever queueing it met. */
  latestTripMs = 0;
  readonly #flights: Flight[] = [];
  #wireInFlight = 0;
  #rawInFlight = 0;
  #deliveredBytes = 0;
  #deliveredMs = 0;
  #measuredMs = 0;
  #rates = { current: 0, previous: 0, sinceMs: 0 };
  /** The window while the rate is still only a lower bound; zero once frames have had to queue. */
  #probeBytes = FIRST_WINDOW_BYTES;

  /** Bytes a second; zero before it is measured. */
  get rate(): number {
    return Math.max(this.#rates.current, this.#rates.previous);
  }

  get inFlightBytes(): number {
    return this.#wireInFlight;
  }

  get inFlight(): number {
    return this.#flights.length;
  }

  get frameBytes(): number {
    return Math.min(MAX_WIRE_FRAME_BYTES, Math.max(MIN_FRAME_BYTES, Math.round(this.rate * FRAME_SECONDS)));
  }

  /** The other site is so near that the processors set the pace, and bytes are cheap. */
  get isCable(): boolean {
    return this.roundTripMs < CABLE.roundTripMs && this.rate > CABLE.bytesPerSecond;
  }

  /** Whether another frame may go. An urgent one may pass the window by a few. */
  hasRoom(urgent: boolean): boolean {
    if (this.#rawInFlight >= (this.isCable ? MAX_RAW_ON_CABLE : MAX_RAW_IN_FLIGHT) * (urgent ? 1.5 : 1)) return false;
    if (this.#flights.length >= MAX_FRAMES_IN_FLIGHT) return false;
    const window = (this.rate * this.#allowedTripMs) / 1000 + this.frameBytes;
    return this.#wireInFlight < Math.max(window, this.#probeBytes) + (urgent ? 3 * this.frameBytes : 0);
  }

  /** The round trip, and the queueing that keeps the link busy through jitter. */
  get #allowedTripMs(): number {
    return this.roundTripMs + Math.min(this.roundTripMs / 2, 500) + 50;
  }

  /** A route can lengthen, and a full link hides it. So now and then the link is let run dry and measured anew. */
  needsMeasuring(nowMs: number): boolean {
    return this.roundTripMs > 0 && nowMs - this.#measuredMs > Math.max(30_000, 60 * this.roundTripMs);
  }

  sent(wireBytes: number, rawBytes: number, starved: boolean, nowMs: number): void {
    const alone = this.#flights.length === 0;
    if (alone) this.#deliveredMs = nowMs;
    const clean = alone && wireBytes < 512;
    if (clean) this.#measuredMs = nowMs;
    const deliveredBytes = this.#deliveredBytes;
    this.#flights.push({
      wireBytes,
      rawBytes,
      sentMs: nowMs,
      deliveredBytes,
      deliveredMs: this.#deliveredMs,
      starved,
      clean,
      inFlightBytes: this.#wireInFlight + wireBytes,
    });
    this.#wireInFlight += wireBytes;
    this.#rawInFlight += rawBytes;
  }

  /** The oldest `count` frames have arrived. */
  acknowledged(count: number, nowMs: number): void {
    const flights = this.#flights.splice(0, count);
    const last = flights.at(-1);
    if (last === undefined) return;
    for (const { wireBytes, rawBytes } of flights) {
      this.#wireInFlight -= wireBytes;
      this.#rawInFlight -= rawBytes;
      this.#deliveredBytes += wireBytes;
    }
    this.#deliveredMs = nowMs;
    this.latestTripMs = Math.max(1, nowMs - last.sentMs);
    if (flights[0]?.clean || this.roundTripMs === 0 || this.latestTripMs < this.roundTripMs) {
      this.roundTripMs = this.latestTripMs;
    }
    if (this.#probeBytes > 0 && !last.starved) {
      const queued = this.latestTripMs > Math.max(this.#allowedTripMs, 1.3 * this.roundTripMs);
      this.#probeBytes = queued ? 0 : Math.max(this.#probeBytes, PROBE_GAIN * last.inFlightBytes);
    }
    const rate = ((this.#deliveredBytes - last.deliveredBytes) * 1000) / Math.max(1, nowMs - last.deliveredMs);
    if (last.starved && rate <= this.rate) return;
    const rates = this.#rates;
    if (nowMs - rates.sinceMs > Math.max(2000, 4 * this.latestTripMs)) {
      this.#rates = { current: rate, previous: rates.current, sinceMs: nowMs };
    } else rates.current = Math.max(rates.current, rate);
  }
}
