import { Cause, type Message } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Site } from "../site.ts";

// When a site is removed, what was sent to it and not acknowledged fails here, and may have failed there too. Both
// notices pass through this site, which lets only the first go on. These run inside `Store.write`.

type Author = "removal" | "elsewhere" | "";

/** Notes a notice, and says whether its sender has been told already from the other side of such a link. */
export function isSecondNotice({ store, clock, settings }: Site, { notice, tenant }: Message): boolean {
  if (notice === undefined || notice.originalTarget?.site === settings.site) return false;
  const own = notice.site === settings.site;
  if (own && notice.cause !== Cause.BAD_SITE) return false;
  const author: Author = own ? "removal" : "elsewhere";
  const key = keyOf(tenant, notice.originalTarget?.site, notice.originalId);
  const before = store.receipts.get<Author>(key, Number.NEGATIVE_INFINITY);
  if (before && before !== author) return true;
  store.receipts.add(key, clock.now(), author);
  return false;
}

/** A replay starts afresh. */
export function forgetNotice({ store, clock }: Site, { id, target, tenant }: Message): void {
  store.receipts.add(keyOf(tenant, target?.site, id), clock.now(), "" satisfies Author);
}

function keyOf(tenant: string, targetSite: string | undefined, id: string): string[] {
  return ["notice", tenant, targetSite ?? "", id];
}
