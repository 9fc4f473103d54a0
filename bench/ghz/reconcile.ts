import type { Site } from "../../test/support/index.ts";
import { consume } from "../support/adapter.ts";
import { RECEIVER } from "../support/sites.ts";

export interface Counts {
  /** What the Router says that it accepted. */
  accepted: number;
  /** What a consumer then took and acknowledged. */
  received: number;
}

/** Runs a load, then empties the inbox. Throws unless it held just the messages that the Router accepted. */
export async function reconciled<T>(site: Site, load: () => Promise<T>): Promise<T & Counts> {
  const before = await countsOf(site);
  const result = await load();
  const after = await countsOf(site);
  const accepted = after.accepted - before.accepted;
  if (after.depth !== accepted) throw new Error(`the Router accepted ${accepted}, and its inbox holds ${after.depth}`);
  let received = 0;
  const sink = {
    get complete() {
      return received >= accepted;
    },
    take: () => void received++,
  };
  await (await consume(site.router, RECEIVER, sink)).done;
  const { depth } = await countsOf(site);
  if (received !== accepted || depth !== 0) throw new Error(`of ${accepted}, ${received} came and ${depth} are left`);
  return { ...result, accepted, received };
}

/** Throws unless the Router accepted just the messages whose calls succeeded. */
export function checkAccepted(run: Counts & { ok: number }, messagesPerCall: number): void {
  if (run.ok * messagesPerCall === run.accepted) return;
  throw new Error(`ghz was told of ${run.ok * messagesPerCall} messages stored, and the Router has ${run.accepted}`);
}

async function countsOf(site: Site): Promise<{ accepted: number; depth: number }> {
  const { totals, adapters } = await site.status();
  const inboxes = adapters.find(({ name }) => name === RECEIVER)?.inboxes ?? [];
  return { accepted: Number(totals?.accepted), depth: inboxes.reduce((all, { depth }) => all + Number(depth), 0) };
}
