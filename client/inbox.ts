import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { sleep } from "../lib/clock.ts";
import { quote } from "../lib/errors.ts";
import { instanceOf } from "../lib/message/parcel.ts";
import type { InboxKind } from "../lib/routing/queue.ts";
import { Signal } from "../lib/signal.ts";
import type { Conversations } from "./conversations.ts";
import { closedError } from "./errors.ts";
import { Intake } from "./intake.ts";
import type { ClientSettings, Line } from "./line.ts";
import type { Delivery } from "./settler.ts";
import { isFrame } from "./streams/pipe.ts";

/** A handler at work. */
export interface Subscription {
  /** Starts no more messages, and resolves once those in hand are settled. The rest go back to the inbox. */
  drain(): Promise<void>;
}

/** One handler, as its inbox sees it. */
export interface Route {
  /** No two routes of an inbox have the same. */
  readonly name: string;
  readonly concurrency: number;
  wants(message: Message): boolean;
  /** It never rejects. */
  run(delivery: Delivery, line: Line): Promise<void>;
  abort(reason: Error): void;
}

/** The messages that wait for one handler, and those it is working on. */
class Lane {
  readonly waiting: { delivery: Delivery; line: Line }[] = [];
  /** Those that a manual handler has returned from and not yet settled. */
  readonly unsettled = new Set<Delivery>();
  readonly idle = new Signal();
  workers = 0;
  drained: Promise<void> | undefined;
  stopped = false;

  constructor(
    readonly route: Route,
    private readonly prefetch: number,
  ) {}

  push(delivery: Delivery, line: Line): void {
    // Deliveries of a lost connection have gone back, and must not pile up behind a handler that is stuck.
    while (this.waiting[0]?.delivery.held === false) this.waiting.shift();
    this.waiting.push({ delivery, line });
    if (this.workers < this.route.concurrency) void this.#work();
  }

  forgetSettled(): void {
    for (const delivery of this.unsettled) if (!delivery.held) this.unsettled.delete(delivery);
  }

  async #work(): Promise<void> {
    this.workers++;
    while (!this.stopped) {
      const next = this.waiting.shift();
      if (next === undefined) break;
      if (next.delivery.held) await this.route.run(next.delivery, next.line);
      if (next.delivery.held && this.unsettled.add(next.delivery).size > 2 * this.prefetch) this.forgetSettled();
    }
    if (--this.workers === 0) this.idle.notify();
  }
}

const SETTLED_POLL_MS = 20;

/** One of an adapter's inboxes, read on every transport for as long as it has a handler. */
export class Inbox {
  #lanes: Lane[] = [];
  #intakes: Intake[] = [];
  readonly #closing = new AbortController();

  constructor(
    private readonly kind: InboxKind,
    private readonly lines: Line[],
    private readonly conversations: Conversations,
    private readonly settings: ClientSettings,
  ) {}

  has(name: string): boolean {
    return this.#lanes.some(({ route, stopped }) => route.name === name && !stopped);
  }

  add(route: Route): Subscription {
    const { prefetch, leaseMs, instance, report } = this.settings;
    const lane = new Lane(route, prefetch);
    this.#lanes.push(lane);
    if (this.#intakes.length === 0) {
      const options = { inbox: this.kind, prefetch, leaseMs, instance, instanceOnly: false };
      this.#intakes = this.lines.map(
        (line) => new Intake(line.connection, options, (delivery) => this.#deliver(delivery, line), report),
      );
    }
    return { drain: () => this.#drain(lane, true) };
  }

  /** Lets every handler finish what it has started. `close` then gives back the rest. */
  async drain(): Promise<void> {
    await Promise.all(this.#lanes.map((lane) => this.#drain(lane, false)));
  }

  async close(): Promise<void> {
    this.#closing.abort();
    for (const lane of this.#lanes.splice(0)) {
      lane.stopped = true;
      lane.route.abort(closedError());
    }
    await Promise.all(this.#intakes.splice(0).map((intake) => intake.close()));
  }

  #deliver(delivery: Delivery, line: Line): void {
    const { message } = delivery.parts.head;
    if (instanceOf(message) === this.settings.instance) {
      this.conversations.deliver(delivery, line);
      return;
    }
    const lane = this.#lanes.find(({ route }) => route.wants(message));
    if (lane !== undefined) {
      lane.push(delivery, line);
      return;
    }
    if (isFrame(message) && instanceOf(message) !== "") {
      delivery.settle(Outcome.REJECT, `the instance of ${this.settings.adapter} that had this stream has gone`);
      return;
    }
    // Another instance may have a handler for it, or this one may in a moment.
    const what = message.broadcast ? `the topic ${quote(message.broadcast.topic)}` : "this kind of message";
    delivery.settle(Outcome.RETRY, `${this.settings.adapter} has no handler for ${what}`);
  }

  #drain(lane: Lane, remove: boolean): Promise<void> {
    lane.stopped = true;
    lane.drained ??= this.#finish(lane).then(() => (remove ? this.#remove(lane) : undefined));
    return lane.drained;
  }

  async #finish(lane: Lane): Promise<void> {
    const { signal } = this.#closing;
    while (lane.workers > 0 && !signal.aborted) await lane.idle.wait(signal);
    const endMs = performance.now() + this.settings.leaseMs;
    for (lane.forgetSettled(); lane.unsettled.size > 0; lane.forgetSettled()) {
      if (signal.aborted || performance.now() >= endMs) break;
      await sleep(SETTLED_POLL_MS, signal);
    }
  }

  async #remove(lane: Lane): Promise<void> {
    this.#lanes = this.#lanes.filter((each) => each !== lane);
    if (this.#lanes.length === 0) await Promise.all(this.#intakes.splice(0).map((intake) => intake.close()));
    else for (const { delivery } of lane.waiting.splice(0)) delivery.settle(Outcome.RELEASE);
  }
}
