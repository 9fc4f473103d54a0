import type { Hello } from "../../../gen/fairlead/v1/sync_pb.ts";
import { type Peer, peerKey } from "../../../lib/address.ts";
import { FairleadError, messageOf } from "../../../lib/errors.ts";
import { TokenBucket } from "../intake/token-bucket.ts";
import type { Site } from "../site.ts";
import { Connection, SILENT_BEATS } from "./connection.ts";
import { agreedHeartbeatMs, peerOfHello } from "./greeting.ts";
import type { Link } from "./link.ts";
import { type Links, notRegistered } from "./links.ts";
import type { Session } from "./session.ts";
import { broken, violation, type Wire } from "./wire.ts";

const HELLO_WITHIN_MS = 30_000;
const MAX_WAITING = 2000;
/** A waiting dialler is sent away after this long, so that it comes back with a new certificate if it has one. */
const MAX_WAIT_MS = 15 * 60_000;

/** A dialler that has said Hello and is not let in yet. */
interface Candidate {
  connection: Connection;
  hello: Hello;
  sinceMs: number;
  told?: string;
  /** Whether the connection that holds its place is alive. */
  probe?: { session: Session; answered: () => boolean; untilMs: number };
  /** The id that a live site claims too, that site's boot id, and when it was last connected. */
  twin?: { key: string; boot: string; seenMs: number };
}

/**
 * Decides who is let in from below. One that is not yet is kept waiting on its connection and told why: that costs
 * fewer bytes than dialling again, and it is let in the moment that it can be.
 */
export class Admissions {
  readonly #waiting = new Set<Candidate>();
  readonly #logLines: TokenBucket;

  constructor(
    private readonly site: Site,
    private readonly links: Links,
    private readonly ready: () => boolean,
    /** Records a refusal of access. */
    private readonly refused: (error: FairleadError, claimed: string, address: string | undefined) => void,
  ) {
    this.#logLines = new TokenBucket(1, 50, site.clock.now());
  }

  accept(wire: Wire): void {
    const { clock, settings } = this.site;
    const connection = new Connection(wire, clock, HELLO_WITHIN_MS);
    connection.onFrame = ({ kind }) => {
      if (kind.case !== "hello") throw violation(`${kind.case}: the first frame must be Hello`);
      const candidate = { connection, hello: kind.value, sinceMs: clock.now() };
      connection.onFrame = (frame) => {
        throw violation(`${frame.kind.case}: it came before the link was up`);
      };
      // The dialler does not know this site's heartbeat until it is let in.
      connection.keepAlive(agreedHeartbeatMs(kind.value.heartbeatMs < 100 ? settings.heartbeat : 0, kind.value));
      this.#waiting.add(candidate);
      void connection.closed.then(() => this.#leave(candidate));
      this.#consider(candidate);
    };
  }

  /** Looks again at everyone who waits. */
  reconsider(): void {
    for (const candidate of this.#waiting) this.#consider(candidate);
  }

  stop(): void {
    for (const { connection } of this.#waiting) connection.close(broken("the Router is stopping"));
  }

  #consider(candidate: Candidate): void {
    const { connection, hello } = candidate;
    if (!connection.open || !this.#waiting.has(candidate)) return;
    try {
      const peer = peerOfHello(hello, this.site.settings.site, false, connection.wire.identify());
      const refusal = this.site.backend.refusal();
      // Another machine of the cluster may be able to take it.
      if (refusal !== undefined) connection.close(refusal);
      else this.#admitOrHold(candidate, peer);
    } catch (error) {
      this.#report(candidate, messageOf(error), error);
      connection.close(error);
    }
  }

  #admitOrHold(candidate: Candidate, peer: Peer): void {
    const { settings, clock } = this.site;
    const link = this.links.get(peerKey(peer));
    if (!this.ready()) this.#hold(candidate, `${settings.site} is starting`);
    else if (link === undefined) {
      const reason = notRegistered(peer, settings.site);
      this.#hold(candidate, reason, new FairleadError("PERMISSION_DENIED", reason, { reason: "UNREGISTERED" }));
    } else {
      const obstacle = this.#rivalOf(candidate, link, clock.now());
      if (obstacle === undefined) this.#admit(candidate, link);
      else this.#hold(candidate, obstacle);
    }
  }

  #admit(candidate: Candidate, link: Link): void {
    const { connection, hello } = candidate;
    this.#leave(candidate);
    const own = this.links.hello(link);
    connection.send({ kind: { case: "hello", value: own } });
    this.links.establish(link, connection, own, hello);
  }

  /** A second connection for one site is its return after a silent cut, or a copy of it. Only asking tells which. */
  #rivalOf(candidate: Candidate, link: Link, nowMs: number): string | undefined {
    const { session } = link;
    const { hello, twin } = candidate;
    const silenceMs = SILENT_BEATS * agreedHeartbeatMs(this.site.settings.heartbeat, hello);
    const claimed = `another site is already linked as ${link.key}; give each its own id, certificate and data folder`;
    if (session === undefined) {
      // The machines of a cluster do take turns.
      if (hello.store === "") return undefined;
      // The one that was here first gets time to come back, so that two copies do not take turns.
      return twin !== undefined && nowMs - twin.seenMs < Math.min(20_000, 2 * silenceMs) ? claimed : undefined;
    }
    if (session.hello.boot !== hello.boot && session.hello.boot !== twin?.boot) {
      if (candidate.probe?.session !== session) {
        const untilMs = nowMs + Math.max(Math.min(4000, silenceMs), 4 * session.flow.pacer.latestTripMs);
        candidate.probe = { session, answered: session.probe(), untilMs };
        void session.connection.closed.then(() => this.#consider(candidate));
      }
      const { answered, untilMs } = candidate.probe;
      if (answered()) candidate.twin = { key: link.key, boot: session.hello.boot, seenMs: nowMs };
      else if (nowMs < untilMs) return "its last connection is still open, and is being checked";
    }
    if (candidate.twin?.boot !== session.hello.boot) {
      session.connection.close(broken("it has connected anew"));
      return undefined;
    }
    candidate.twin.seenMs = nowMs;
    if (hello.store === "" && session.hello.store === "") return "another machine of this cluster holds the link";
    const detail = `two sites claim to be ${link.key}; the second is kept waiting and loses nothing. Give each its own id, certificate and data folder`;
    this.site.alarms.raise("duplicate-site", link.key, detail, link.peer.tenant);
    return claimed;
  }

  /** It is let in, or has gone. The alarm lasts while a second site waits for the same link. */
  #leave(candidate: Candidate): void {
    const key = candidate.twin?.key;
    if (!this.#waiting.delete(candidate) || key === undefined) return;
    if (![...this.#waiting].some(({ twin }) => twin?.key === key)) this.site.alarms.clear("duplicate-site", key);
  }

  #hold(candidate: Candidate, reason: string, refusal?: unknown): void {
    const { connection, hello } = candidate;
    const crowded = candidate.told === undefined && this.#waiting.size > MAX_WAITING;
    if (candidate.told !== reason) {
      candidate.told = reason;
      // By the time that it is let in, what it wants may have changed.
      if (hello.state !== undefined) hello.state.interest = undefined;
      connection.send({ kind: { case: "wait", value: reason } });
      if (refusal !== undefined) this.#report(candidate, reason, refusal);
    }
    if (crowded || (candidate.twin === undefined && this.site.clock.now() - candidate.sinceMs > MAX_WAIT_MS)) {
      connection.close(new FairleadError("FAILED_PRECONDITION", reason));
    }
  }

  #report({ hello: { site, tenant }, connection }: Candidate, reason: string, refusal: unknown): void {
    const claimed = (tenant || site).slice(0, 300);
    if (refusal instanceof FairleadError) this.refused(refusal, claimed, connection.wire.address);
    if (this.#logLines.take(this.site.clock.now()) === 0)
      this.site.log.warn({ claimed }, `a link is refused: ${reason}`);
  }
}
