import { Inbox } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import type { LinkStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { FairleadError } from "../../lib/errors.ts";
import { TELEMETRY_PER_SECOND } from "../../lib/relay/telemetry.ts";
import { causeName } from "../../lib/routing/notice.ts";
import { formatBytes, KIB } from "../../lib/units.ts";
import { Consumer } from "../consumer.ts";
import type { Line } from "../lines.ts";
import { messageFrom } from "../message-fields.ts";
import { grouped, note } from "../output.ts";
import { LineSender } from "../send-lines.ts";
import type { DemoSite, DemoVessel } from "./fleet.ts";
import { type Counts, Tally } from "./tally.ts";

/** How long anything may stand still before the demo gives up on it. */
const PATIENCE_MS = 60_000;
const TICK_MS = 100;
const OUTAGE_STEPS = 4;
const BAR_WIDTH = 30;

/** One vessel's lines on their way to Central, through a cut of its link. */
export class Story {
  readonly #tally: Tally;
  #counting = true;

  constructor(
    private readonly central: DemoSite,
    private readonly vessel: DemoVessel,
    private readonly lines: Line[],
    private readonly signal: AbortSignal,
  ) {
    this.#tally = new Tally(lines.map(({ body }) => body));
  }

  /** Plays the adapter at Central, until the demo ends. */
  consume(): Promise<void> {
    return new Consumer(this.central.router, {
      adapter: "telemetry",
      inbox: Inbox.DIRECT,
      count: Number.POSITIVE_INFINITY,
      idleMs: Number.POSITIVE_INFINITY,
      outcome: Outcome.ACK,
      signal: this.signal,
      handle: (messages) => {
        for (const { head, body } of messages) {
          if (this.#counting && head.message.source?.site === this.vessel.name) this.#tally.arrived(body);
        }
      },
    }).run();
  }

  /** Waits until both sites know their adapters and the link is up. */
  async ready(): Promise<void> {
    for (const endMs = performance.now() + PATIENCE_MS; ; await this.#pause(TICK_MS)) {
      const { up, reason } = await this.#link();
      if (up && (await this.vessel.router.call.getStatus({})).status?.adapters.length) return;
      if (performance.now() > endMs) throw new FairleadError("UNAVAILABLE", `the link did not come up: ${reason}`);
    }
  }

  async carry(): Promise<Counts & { wireBytes: number }> {
    const { vessel, lines } = this;
    const sender = telemetrySender(vessel);
    const live = Math.min(2 * TELEMETRY_PER_SECOND, Math.floor(lines.length / 100));
    chapter(`1. ${vessel.name} reports to central/telemetry over a satellite link (600 ms round trip, 512 kbit/s).`);
    for (const line of lines.slice(0, live)) {
      await sender.send([line]);
      await this.#pause(1000 / TELEMETRY_PER_SECOND);
    }
    await this.#drain();
    chapter("2. The link is cut. The vessel carries on, and its backlog grows.");
    vessel.relay.refuse();
    const step = Math.ceil((lines.length - live) / OUTAGE_STEPS);
    for (let start = live; start < lines.length; start += step) {
      await Promise.all([sender.send(lines.slice(start, start + step)), this.#pause(500)]);
      this.#show(await this.#link());
    }
    chapter("3. The link is back. The vessel dials again by itself, and the backlog drains.");
    vessel.relay.restore();
    await this.#drain();
    this.#counting = false;
    return { ...this.#tally.counts, wireBytes: vessel.relay.bytes.total };
  }

  async provokeNotice(): Promise<void> {
    const { router } = this.vessel;
    chapter("4. The vessel writes to central/nobody, which does not exist, and asks for feedback.");
    const message = messageFrom({ from: "sensors", to: "central/nobody", feedback: true, priority: "high" });
    await router.call.publish({ message: { ...message, body: Buffer.from("Is anybody there?") } });
    const { consumerId, deliveries } = await router.call.fetch(
      { adapter: "sensors", inbox: Inbox.FEEDBACK, waitMs: PATIENCE_MS },
      { timeoutMs: 2 * PATIENCE_MS, signal: this.signal },
    );
    const notice = deliveries[0]?.message?.notice;
    if (notice === undefined) throw new FairleadError("DEADLINE_EXCEEDED", "no failure notice came back");
    note(`   A notice comes back from ${notice.site}: ${causeName(notice.cause)}, ${notice.detail}`);
    await router.call.settle({
      consumerId,
      settlements: [{ tags: deliveries.map(({ tag }) => tag), outcome: Outcome.ACK }],
    });
  }

  /** Ends when nothing waits on the vessel or at Central, so that a late repeat is counted, or when nothing moves. */
  async #drain(): Promise<void> {
    let moved = { atMs: performance.now(), bytes: 0, delivered: 0 };
    for (let tick = 0; ; tick++) {
      const link = await this.#link();
      const empty = link.waiting === 0n && (await this.#depthAtCentral()) === 0n;
      if (empty || tick % (1000 / TICK_MS) === 0) this.#show(link);
      const now = { atMs: performance.now(), bytes: this.vessel.relay.bytes.up, delivered: this.#tally.delivered };
      if (now.delivered > moved.delivered || now.bytes > moved.bytes + 16 * KIB) moved = now;
      if (empty || now.atMs - moved.atMs > PATIENCE_MS) return;
      await this.#pause(TICK_MS);
    }
  }

  #show({ up, waiting }: LinkStatus): void {
    const bar = "#".repeat(Math.ceil((BAR_WIDTH * Number(waiting)) / this.lines.length)).padEnd(BAR_WIDTH, ".");
    const [aboard, ashore] = [waiting, this.#tally.delivered].map((count) => grouped(count).padStart(7));
    const wire = formatBytes(this.vessel.relay.bytes.total);
    note(`   link ${up ? "up  " : "down"} [${bar}] ${aboard} waiting ${ashore} ashore  ${wire} of airtime`);
  }

  async #link(): Promise<LinkStatus> {
    const link = (await this.vessel.router.call.getStatus({})).status?.links[0];
    if (link === undefined) throw new FairleadError("INTERNAL", "the vessel reports no link");
    return link;
  }

  async #depthAtCentral(): Promise<bigint> {
    const adapter = (await this.central.router.call.getStatus({})).status?.adapters.find(
      ({ name }) => name === "telemetry",
    );
    return adapter?.inboxes.find(({ inbox }) => inbox === Inbox.DIRECT)?.depth ?? 0n;
  }

  async #pause(ms: number): Promise<void> {
    await sleep(ms, this.signal);
    this.signal.throwIfAborted();
  }
}

export function telemetrySender(vessel: DemoSite): LineSender {
  return new LineSender(vessel.router, messageFrom({ from: "sensors", to: "central/telemetry" }), PATIENCE_MS);
}

function chapter(title: string): void {
  note("");
  note(title);
}
