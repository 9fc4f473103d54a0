import { createHash } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type Failure, FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { AddressSchema, Cause, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import type { RecordedFailure, Resubmission } from "../../gen/fairlead/v1/router_pb.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import { FairleadError } from "../../lib/errors.ts";
import { checkForm, checkSizes } from "../../lib/message/check.ts";
import { partsOf } from "../../lib/message/encoding.ts";
import { type Draft, messageOfParcel, type Parcel, parseId, Rank, siteTag } from "../../lib/message/parcel.ts";
import { describeQueue, FAILURES, linkOf, placeOf, type Queue, queueOf } from "../../lib/routing/queue.ts";
import { Signal } from "../../lib/signal.ts";
import { MIB } from "../../lib/units.ts";
import type { Core } from "./backend.ts";
import { type Outcome, packOutcomes, unpackOutcomes } from "./intake/outcomes.ts";
import { forgetNotice } from "./intake/second-notice.ts";
import type { Plan } from "./intake/sorter.ts";
import { type Entry, entryKey } from "./store/record.ts";
import { DamageError } from "./store/sealed.ts";

const MAX_TAKEN = 1000;
const MAX_TAKEN_BYTES = 4 * MIB;

/** The queue between the Router and the ledger: failures out, and their notices and replays back in. */
export class Failures {
  readonly #added = new Signal();

  constructor(private readonly core: Core) {
    core.site.store.watch(FAILURES, () => this.#added.notify());
  }

  /** The oldest failures, after a wait if there is none. They stay until they are settled. */
  async take(waitMs: number, signal?: AbortSignal): Promise<Failure[]> {
    const { store, clock, backend } = this.core.site;
    backend.cluster?.failuresWanted();
    if (store.depth(FAILURES) === 0 && waitMs > 0) await this.#added.wait(signal, waitMs, clock);
    const lane = store.lanes.find(FAILURES, Rank.NORMAL);
    const failures: Failure[] = [];
    let bytes = 0;
    for (const entry of lane === undefined ? [] : store.entries.read(lane, 0, MAX_TAKEN, MAX_TAKEN_BYTES)) {
      bytes += entry.size;
      if (bytes > MAX_TAKEN_BYTES && failures.length > 0) break;
      failures.push(this.#failureOf(entry));
    }
    return failures;
  }

  /** A failure leaves in the commit that stores its notice, so it gives exactly one however often it is settled. */
  async settle(recorded: readonly Pick<RecordedFailure, "id" | "notice">[]): Promise<void> {
    const { site, sorter, publisher } = this.core;
    const { entries, lanes } = site.store;
    await site.store.write(() => {
      const lane = lanes.find(FAILURES, Rank.NORMAL);
      const oldest = lane === undefined ? [] : entries.read(lane, 0, MAX_TAKEN);
      const byId = new Map(oldest.map((entry) => [entryKey(entry), entry]));
      for (const { id, notice } of recorded) {
        const entry = byId.get(id);
        if (entry === undefined || !entries.remove(entry)) continue;
        if (notice === undefined) continue;
        sorter.sort({ ...publisher.mint(partsOf(notice)), ...noticeId(site.settings.site, id) });
      }
    });
    await site.backend.safe();
  }

  /** Routes failed messages again under their own ids, each once. */
  async resubmit(resubmissions: readonly Resubmission[]): Promise<Outcome[]> {
    const { store, backend, clock, settings } = this.core.site;
    const refusal = backend.refusal();
    if (refusal !== undefined) throw refusal;
    const outcomes = await store.write(() =>
      resubmissions.map((each): Outcome => {
        const key = ["replay", each.failureId];
        const known = store.receipts.get<unknown[]>(key, clock.now() - settings.ledgerRetention);
        if (known !== undefined) return unpackOutcomes(known)[0] as Outcome;
        const outcome = this.#route(each);
        if (!(outcome instanceof FairleadError)) store.receipts.add(key, clock.now(), packOutcomes([outcome]));
        return outcome;
      }),
    );
    await backend.safe();
    return outcomes;
  }

  #route({ message = create(MessageSchema), only }: Resubmission): Outcome {
    const { site, sorter, publisher } = this.core;
    const { site: from, adapter } = message.source ?? {};
    const source = create(AddressSchema, { site: from || site.settings.site, adapter });
    // It is older than whatever waits under its key, and the operator wants it delivered.
    const draft = partsOf({ ...message, source, replaceKey: "" });
    try {
      checkSizes(draft, site.settings);
      checkForm(draft.head.message, site.settings);
    } catch (error) {
      return error as FairleadError;
    }
    const plan = this.#planOf(draft, only && queueOf(only));
    if (plan instanceof FairleadError) return plan;
    const refusal = publisher.gate.room(draft, plan);
    if (refusal !== undefined) return refusal;
    const parcel = { ...publisher.mint(draft), ...parseId(message.id) };
    if (message.requestFeedback) forgetNotice(site, message);
    sorter.sort(parcel, plan);
    return parcel;
  }

  #planOf({ head }: Draft, only: Queue | undefined): Plan | FairleadError {
    const { site, sorter } = this.core;
    if (only === undefined) return sorter.plan(head);
    const { inboxes, lower, upper } = site.directory;
    const link = linkOf(only);
    if (link === undefined ? inboxes.has(only) : link === upper || lower.has(link)) {
      return { kind: "queues", to: [sorter.destination(only, head)] };
    }
    const problem = `${describeQueue(only)} is not registered; register it, or replay to another target`;
    return new FairleadError("FAILED_PRECONDITION", problem, { reason: "NO_INBOX" });
  }

  #failureOf(entry: Entry): Failure {
    const { settings, clock } = this.core.site;
    const {
      cause = Cause.OTHER,
      detail,
      attempts = [],
      queue,
      atMs = clock.wall(),
      bodyLost,
    } = entry.notes?.failure ?? {};
    const body = readableBody(entry);
    return create(FailureSchema, {
      id: entryKey(entry),
      message: messageOfParcel(entry, clock.now(), body ?? NO_BYTES),
      cause,
      detail,
      site: settings.site,
      place: queue === undefined ? undefined : placeOf(queue),
      failedAt: timestampFromMs(atMs),
      attempts: attempts.map(({ endedAtMs, reason }) => ({ endedAt: timestampFromMs(endedAtMs), reason })),
      bodyLost: bodyLost || body === undefined,
    });
  }
}

/**
 * A notice's id follows from its failure's, so a repeat by another machine of a cluster keeps it. The notices of one
 * start share an origin, which is cheap on a link, and which is longer than that of any published message.
 */
function noticeId(site: string, failureId: string): Pick<Parcel, "origin" | "serial"> {
  const [, lane = failureId, position = 0] = /^(.*)-(\d{1,15})$/.exec(failureId) ?? [];
  const digest = createHash("sha256").update(lane).digest("hex");
  return { origin: siteTag(site) + digest.slice(0, 12), serial: Number(position) };
}

function readableBody({ body }: Entry): Uint8Array | undefined {
  try {
    return body.subarray();
  } catch (error) {
    if (error instanceof DamageError) return undefined;
    throw error;
  }
}
