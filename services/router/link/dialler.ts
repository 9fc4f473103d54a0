import { backoffMs } from "../../../lib/backoff.ts";
import { Breaker, type BreakerState } from "../../../lib/breaker.ts";
import { sleep } from "../../../lib/clock.ts";
import { type FairleadError, printable } from "../../../lib/errors.ts";
import type { Site } from "../site.ts";
import { Connection, SILENCE, SILENT_BEATS } from "./connection.ts";
import { peerOfHello } from "./greeting.ts";
import type { Link } from "./link.ts";
import type { Links } from "./links.ts";
import { broken, violation, type Wire } from "./wire.ts";

/** Opens a wire. `wary` asks it to spend nothing on Hello until the other end has shown that it is there. */
export type Dial = (url: string, wary: boolean) => Wire;

/** For its first minutes an outage is taken to be short, and the link is dialled this often. */
const EAGER_MS = 10_000;
const EAGER_FAILURES = 30;

/** Keeps the link to the tier above connected, for as long as the Router runs. */
export class Dialler {
  readonly #breaker = new Breaker("upstream");
  readonly #stopped = new AbortController();
  #connection: Connection | undefined;
  #pause: AbortController | undefined;

  constructor(
    private readonly site: Site,
    private readonly links: Links,
    private readonly link: Link,
    private readonly dial: Dial,
  ) {
    void this.#run();
  }

  get breaker(): BreakerState {
    return this.#breaker.state;
  }

  /** A certificate has changed, so what failed may now work. */
  hurry(): void {
    if (this.link.session === undefined) this.#connection?.close(broken("a certificate has changed"));
    this.#pause?.abort();
  }

  stop(): void {
    this.#stopped.abort();
    this.#pause?.abort();
    this.#connection?.close(broken("the Router is stopping"));
    this.#breaker.close();
  }

  async #run(): Promise<void> {
    const { settings, clock, random, backend } = this.site;
    const { upstream, redial } = settings;
    for (let failures = 0, turn = 0; !this.#stopped.signal.aborted; ) {
      if (backend.cluster?.mayDial === false) {
        this.link.down = { reason: "another machine of this cluster dials it", refused: false };
        this.#breaker.record(undefined);
        await sleep(100, this.#stopped.signal, clock);
        continue;
      }
      const url = upstream[turn % upstream.length] as string;
      const startedMs = clock.now();
      const before = this.#progress();
      const { linked, why } = await this.#connect(url, failures);
      // A link that comes up only to fail at once is backed off like one that does not come up.
      const worked =
        linked && (this.#progress() > before || why.reason === "LINK_BROKEN" || clock.now() - startedMs > EAGER_MS);
      failures = worked ? 0 : failures + 1;
      // A machine that has fallen silent would take as long again to be given up.
      if (!worked || why.message.startsWith(SILENCE)) turn++;
      if (!linked) this.#failed(url, why.message, why.code !== "UNAVAILABLE");
      const rounds = Math.floor(failures / upstream.length) + 1;
      const maxMs = failures < EAGER_FAILURES && why.code === "UNAVAILABLE" ? Math.min(EAGER_MS, redial) : redial;
      this.#pause = new AbortController();
      if (this.#stopped.signal.aborted) return;
      await sleep(
        backoffMs(rounds, { firstMs: 200, maxMs }, () => random() / 2),
        this.#pause.signal,
        clock,
      );
    }
  }

  #progress(): number {
    return this.link.carried.sent + this.link.carried.received;
  }

  async #connect(url: string, failures: number): Promise<{ linked: boolean; why: FairleadError }> {
    const { settings, clock } = this.site;
    const { link, links } = this;
    const withinMs = Math.min(30_000, Math.max(SILENT_BEATS * settings.heartbeat, 2000 * 2 ** failures));
    const connection = new Connection(this.dial(url, failures >= 5), clock, withinMs);
    const own = links.hello(link);
    let linked = false;
    let waiting: string | undefined;
    this.#connection = connection;
    link.meter(connection.wire);
    connection.onFrame = ({ kind }) => {
      if (kind.case === "wait") {
        waiting = printable(kind.value.slice(0, 1000));
        connection.wire.identify();
        this.#failed(url, waiting, true);
        // The other site's heartbeat is not known yet, so it keeps to this one's while the wait lasts.
        connection.keepAlive(settings.heartbeat);
        if (own.state !== undefined) own.state = { ...own.state, interest: undefined };
        return;
      }
      if (kind.case !== "hello") throw violation(`${kind.case}: the first frame must be Hello`);
      peerOfHello(kind.value, settings.site, true, connection.wire.identify());
      linked = true;
      this.site.alarms.clear("duplicate-site", link.key);
      this.#breaker.record(undefined);
      links.establish(link, connection, own, kind.value);
    };
    connection.send({ kind: { case: "hello", value: own } });
    const why = await connection.closed;
    link.meter(undefined);
    return { linked, why };
  }

  #failed(url: string, reason: string, refused: boolean): void {
    if (this.#stopped.signal.aborted) return;
    const detail = refused ? reason : `cannot reach ${new URL(url).host}: ${reason}`;
    if (this.link.down.reason !== detail && (refused || !this.breaker.open)) {
      this.site.log.warn(
        { link: this.link.key },
        `the link to ${this.link.key} is ${refused ? "refused" : "down"}: ${detail}`,
      );
    }
    if (reason.startsWith("another site is already linked"))
      this.site.alarms.raise("duplicate-site", this.link.key, reason);
    this.link.down = { reason: detail, refused };
    this.#breaker.record(broken(detail));
  }
}
