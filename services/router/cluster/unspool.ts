import { DELAYS, FAILURES, SPOOL } from "../../../lib/routing/queue.ts";
import type { Core } from "../backend.ts";
import type { Entry } from "../store/record.ts";

const PER_COMMIT = 1000;

/** Without `--cluster`: puts back in its queues whatever a run with it had not yet moved into RabbitMQ. */
export async function unspool({ site, sorter }: Core): Promise<void> {
  const { store } = site;
  const putBack = (entry: Entry): void => {
    const { to = FAILURES, notBeforeMs = 0, failure } = entry.notes ?? {};
    if (failure !== undefined) sorter.fail(entry, failure, failure.queue, failure.bodyLost);
    else if (to === DELAYS) sorter.delay(entry, notBeforeMs);
    else {
      // It was let in once, so no limit turns it away now.
      const { rank, tenant, replaces } = sorter.destination(to, entry.head);
      store.entries.append(store.lanes.open(to, rank, tenant), entry, { wakeMs: entry.deadlineMs, replaces });
    }
  };
  for (const lane of store.lanes.of(SPOOL)) {
    const moveSome = (): number => {
      const entries = store.entries.read(lane, 0, PER_COMMIT);
      for (const entry of entries) store.entries.remove(entry, () => putBack(entry));
      return entries.length;
    };
    while (lane.depth > 0 && (await store.write(moveSome)) > 0);
  }
}
