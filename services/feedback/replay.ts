import { create } from "@bufbuild/protobuf";
import { timestampNow } from "@bufbuild/protobuf/wkt";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import {
  type ReplayFailuresRequest,
  type ReplayFailuresResponse,
  ReplayFailuresResponseSchema,
} from "../../gen/fairlead/v1/feedback_pb.ts";
import { Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { type Resubmission, ResubmissionSchema } from "../../gen/fairlead/v1/router_pb.ts";
import { checkAdapterName, checkSite, tierOf } from "../../lib/address.ts";
import { invalid } from "../../lib/errors.ts";
import { queueOf } from "../../lib/routing/queue.ts";
import { MIB } from "../../lib/units.ts";
import { type EventLog, replayedEvent } from "./events.ts";
import type { Router } from "./intake.ts";
import type { Ledger } from "./ledger.ts";
import { bookmarkOf, tokenOf } from "./query.ts";
import { isWhole, search, wholeEntryOf } from "./search.ts";
import type { Row } from "./tables.ts";
import { causeOf, type Query, stateOf } from "./terms.ts";

const SHARE = { order: "oldest", limit: 500, maxBytes: 2 * MIB, withBodies: true } as const;

type Edits = Pick<ReplayFailuresRequest, "target" | "body">;
/** `confined`: the caller sees one tenant only. */
type Request = ReplayFailuresRequest & { confined: boolean };

/**
 * Hands failures back to the Router, then marks them as replayed. A crash between the two is mended by replaying again,
 * since the Router stores nothing for a failure id that it has already taken.
 */
export class Replayer {
  #turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly ledger: Ledger,
    private readonly events: EventLog,
    private readonly router: Router,
    private readonly maxBody: number,
  ) {}

  /** Calls take turns, so that two at once never both count a failure as theirs. */
  replay(request: Request, query: Query, signal: AbortSignal): Promise<ReplayFailuresResponse> {
    const { target, body } = request;
    if (target !== undefined) {
      checkAdapterName(target.adapter, tierOf(checkSite(target.site, "target.site")), "target.adapter");
    }
    if (body !== undefined && query.ids.length !== 1) throw invalid("body", "a new body needs exactly one failure id");
    const done = this.#turn.then(() => this.#replayShare(request, query, signal));
    this.#turn = done.catch(() => {});
    return done;
  }

  async #replayShare(request: Request, query: Query, signal: AbortSignal) {
    const bookmark = bookmarkOf(request.pageToken);
    await this.events.catchUp();
    signal.throwIfAborted();
    const throughSeq = bookmark?.throughSeq ?? this.ledger.read((tables) => tables.lastSeq);
    const states = query.states.filter((state) => state === stateOf(causeOf(state), false));
    const range = { ...SHARE, after: bookmark?.after, throughSeq };
    const { rows, more } = this.ledger.read((tables) => search(tables, { ...query, states }, range));
    const refusals: { id: string; reason: string }[] = [];
    const resubmissions: Resubmission[] = [];
    for (const row of rows) {
      const prepared = this.#prepare(row, request);
      if (typeof prepared === "string") refusals.push({ id: row.id, reason: prepared });
      else resubmissions.push(prepared);
    }
    const taken: string[] = [];
    const results = resubmissions.length === 0 ? [] : (await this.router.resubmit({ resubmissions })).results;
    for (const [index, { refusal }] of results.entries()) {
      const { failureId } = resubmissions[index] as Resubmission;
      if (refusal === undefined) taken.push(failureId);
      else refusals.push({ id: failureId, reason: refusal.message });
    }
    if (taken.length > 0) await this.events.append([replayedEvent(taken, timestampNow())]);
    const nextPageToken = more ? tokenOf({ after: rows.at(-1) as Row, throughSeq }) : "";
    return create(ReplayFailuresResponseSchema, { replayed: taken.length, refusals, nextPageToken });
  }

  /** What to hand the Router, or why nothing can be. */
  #prepare(row: Row, edits: Request): Resubmission | string {
    if (!isWhole(row) && edits.target === undefined) return "its headers were damaged on disk; give it a target";
    const bodyBytes = edits.body?.length ?? row.bodyBytes;
    if (bodyBytes > this.maxBody) {
      return `its body of ${bodyBytes} bytes is over the limit of ${this.maxBody}; give another, or raise --max-body`;
    }
    const { failure } = this.ledger.read((tables) => wholeEntryOf(tables, row));
    if (edits.confined && (edits.target || edits.body) && failure.message?.source?.site === "cloud") {
      return "a token of one tenant cannot change what a cloud adapter sent; replay it as it is";
    }
    return resubmissionOf(failure, edits);
  }
}

/** The message starts afresh: its TTL and its delay were for its first journey. */
function resubmissionOf({ id, message, place, bodyLost }: Failure, { target, body }: Edits): Resubmission | string {
  if (message === undefined) return "nothing of its message could be read";
  if (bodyLost && body === undefined) return "its body was damaged on disk; replay it with a new body";
  const again = { ...message, body: body ?? message.body, ttlMs: undefined, delayMs: 0n };
  if (target === undefined) {
    const only = message.broadcast !== undefined && place !== undefined && queueOf(place) ? place : undefined;
    return create(ResubmissionSchema, { failureId: id, message: again, only });
  }
  const scope = message.scope === Scope.BROADCAST ? Scope.UNSPECIFIED : message.scope;
  const direct = { ...again, target, scope, broadcast: undefined, capabilities: undefined, instance: "" };
  return create(ResubmissionSchema, { failureId: id, message: direct });
}
