import { LinkState } from "../../../gen/fairlead/v1/status_pb.ts";
import { Rank } from "../../../lib/message/parcel.ts";
import { DELAYS, FAILURES, linkOf, type Queue } from "../../../lib/routing/queue.ts";
import type { Link } from "../link/link.ts";
import type { Router } from "../router.ts";

const HELD_FROM = ["", "everything", "all but notices", "normal and low priority", "low priority"];

/** A link's state, and unless it is simply up, why. */
export function stateOf({ session, down, demands, key }: Link): { state: LinkState; reason: string } {
  if (session === undefined) return { state: down.refused ? LinkState.REFUSED : LinkState.DOWN, reason: down.reason };
  const { remote } = session;
  const limited = (reason: string): { state: LinkState; reason: string } => ({ state: LinkState.LIMITED, reason });
  if (demands.paused || remote.paused) {
    return { state: LinkState.PAUSED, reason: `it is paused ${demands.paused ? "here" : `at ${key}`}` };
  }
  if (demands.budgetSpent || remote.budgetSpent) {
    const whose = demands.budgetSpent ? "" : ` set at ${key}`;
    return limited(`the daily budget${whose} is spent; only high priority travels until midnight UTC`);
  }
  if (remote.fullFrom > 0)
    return limited(`the store of ${key} is full; ${HELD_FROM[remote.fullFrom] ?? "some"} waits here`);
  if (demands.fullFrom > 0) return limited(`this site's store is full; ${HELD_FROM[demands.fullFrom]} waits at ${key}`);
  return { state: LinkState.UP, reason: "" };
}

/** What a message in a queue waits for, in words. */
export function waitOf(router: Router, queue: Queue, rank: Rank = Rank.NORMAL): string {
  if (queue === DELAYS) return "it is held for its delay";
  if (queue === FAILURES) return "it has failed, and waits for Feedback to enter it in the ledger";
  const key = linkOf(queue);
  if (key === undefined) {
    const { consumers, depth } = router.load(queue);
    return consumers === 0 ? `no consumer is connected; ${depth} waiting` : `${consumers} consuming; ${depth} waiting`;
  }
  const link = router.links.get(key);
  if (link === undefined) return `${key} is no longer registered`;
  const { state, reason } = stateOf(link);
  const waiting = `${link.waiting} waiting`;
  const passes = state === LinkState.LIMITED && link.session?.mayTravel(rank);
  if (state === LinkState.UP || passes) return `the link to ${key} is up; ${waiting}`;
  return `the link to ${key} is ${LinkState[state].toLowerCase()}: ${reason}; ${waiting}`;
}
