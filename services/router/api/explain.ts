import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { type Message, MessageSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import type { ExplainRequest, ExplainResponseSchema } from "../../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, quote } from "../../../lib/errors.ts";
import { partsOf } from "../../../lib/message/encoding.ts";
import { refusalOf } from "../../../lib/message/refusal.ts";
import { rankCandidates } from "../../../lib/routing/capabilities.ts";
import { causeName } from "../../../lib/routing/notice.ts";
import { describeQueue, inboxOf, placeOf } from "../../../lib/routing/queue.ts";
import type { Caller } from "../../../lib/security/caller.ts";
import { formatDuration } from "../../../lib/units.ts";
import type { Destination } from "../intake/sorter.ts";
import type { Router } from "../router.ts";
import { waitOf } from "./waits.ts";

type Explanation = MessageInitShape<typeof ExplainResponseSchema>;

const MAX_ROUTES = 1000;

/** Takes a message through the same checks and routing as a publish, and stores nothing. */
export function explain(
  router: Router,
  { message = create(MessageSchema) }: ExplainRequest,
  caller: Caller,
): Explanation {
  const { publisher, sorter, directory } = router;
  const draft = partsOf(message);
  const head = publisher.check(draft, caller);
  if (head instanceof FairleadError) return refused(head);
  const plan = sorter.plan(head);
  const refusal = publisher.gate.room({ ...draft, head }, draft.delayMs > 0 ? undefined : plan);
  if (refusal !== undefined) return refused(refusal);
  const { target, capabilities, tenant } = head.message;
  const choosesHere = capabilities !== undefined && target?.site === directory.site && target.adapter === "";
  const candidates = (choosesHere ? rankCandidates(capabilities, tenant, directory, sorter.load) : []).map((each) => ({
    ...each,
    depth: BigInt(each.depth),
  }));
  const would = draft.delayMs > 0 ? `After ${formatDuration(draft.delayMs)} it would` : "It would";
  if (plan.kind === "drop") return { summary: `${would} be dropped: ${plan.detail}.` };
  if (plan.kind === "fail") {
    return { summary: `${would} fail as ${causeName(plan.cause)}: ${plan.detail}.`, cause: plan.cause, candidates };
  }
  const routes = plan.to.slice(0, MAX_ROUTES).map((to) => ({
    place: placeOf(to.queue),
    reason: `${whyOf(head.message, to)}; ${sorter.atDepth(to) ? "it is full" : waitOf(router, to.queue, to.rank)}`,
  }));
  const [first] = plan.to;
  const where = first !== undefined && plan.to.length === 1 ? describeQueue(first.queue) : `${plan.to.length} queues`;
  return { summary: `${would} enter ${where}.`, routes, candidates };
}

function refused(error: FairleadError): Explanation {
  return { summary: `It would be refused: ${error.message}.`, refusal: refusalOf(error) };
}

function whyOf({ broadcast, target }: Message, { queue, inbox }: Destination): string {
  if (broadcast !== undefined) {
    return inbox ? `it subscribes to ${quote(broadcast.topic)}` : "it crosses if something beyond the link subscribes";
  }
  if (!inbox) return `this is the way to ${target?.site}, which judges the rest`;
  return target?.adapter === "" ? `${inboxOf(queue)?.adapter} ranks first by capability` : "it is the named target";
}
