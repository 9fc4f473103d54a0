import { causeName } from "../../lib/routing/notice.ts";
import { drain, receive, type Site, textOf, until } from "../support/index.ts";

/** A site without Feedback, for tests in which nothing fails. */
export const LEAN = ["registry", "router"] as const;

export function numbered(count: number, prefix = "m"): string[] {
  return Array.from({ length: count }, (_, index) => `${prefix}${index}`);
}

/** Waits until the other end has acknowledged everything. */
export async function drained(site: Site, peer?: string): Promise<void> {
  await until(async () => (await site.link(peer)).waiting === 0n, { what: `the backlog of ${site.name} to drain` });
}

/** Everything that `from` had for the adapter, once it has crossed. So a repeat shows, as well as a loss. */
export async function crossed(from: Site, to: Site, adapter: string, inbox?: "broadcast"): Promise<string[]> {
  await drained(from, to.name);
  return (await drain(to, adapter, { inbox })).map(textOf);
}

export async function texts(site: Site, adapter: string, count = 1): Promise<string[]> {
  return (await receive(site, adapter, count)).map(textOf);
}

export async function nextNotice(site: Site, adapter: string) {
  const [{ notice }] = await receive(site, adapter, 1, { inbox: "feedback" });
  return { ...notice, cause: causeName(notice.cause) };
}

export async function depth(site: Site, adapter: string): Promise<number> {
  const { inboxes } = (await site.status()).adapters.find(({ name }) => name === adapter);
  return inboxes.reduce((sum, inbox) => sum + Number(inbox.depth), 0);
}

/** Takes the link down, and waits until the vessel knows. */
export async function offline(vessel: Site): Promise<void> {
  vessel.relay.refuse();
  await until(async () => !(await vessel.link()).up);
}

export function alarm(site: Site, kind: string) {
  return until(async () => (await site.status()).alarms.find((each) => each.kind === kind), {
    what: `a ${kind} alarm`,
  });
}
