import { once } from "node:events";
import type { Inbox } from "../../../gen/fairlead/v1/message_pb.ts";
import {
  DeliverySchema,
  FetchRequestSchema,
  FetchResponseSchema,
  ReceiveRequestSchema,
  SettleRequestSchema,
  SettleResponseSchema,
} from "../../../gen/fairlead/v1/router_pb.ts";
import { type InboxStatus, InboxStatusSchema } from "../../../gen/fairlead/v1/status_pb.ts";
import { every, systemClock } from "../../../lib/clock.ts";
import { FairleadError, quote } from "../../../lib/errors.ts";
import { INBOX_KINDS, inboxKindOf } from "../../../lib/routing/queue.ts";
import { fieldsOf, shapeOf } from "../json/contract-shapes.ts";
import { oneOf, TEXT } from "../json/scalars.ts";
import { type Field, struct } from "../json/shape.ts";
import { explainFailure, problemOf } from "../problem.ts";
import { CALL_TIMEOUT_MS, MAX_WAIT_MS, onBehalfOf } from "../site.ts";
import { PAGE_PARAMETERS, type PageQuery, pageOf, paginate } from "./pages.ts";
import { type Call, type Route, route } from "./route.ts";

type InboxName = { adapter: string; inbox: Inbox };
type InboxRow = InboxStatus & { adapter: string };

const KEEP_ALIVE_MS = 15_000;
const ADAPTER: Field = { name: "adapter", shape: TEXT, about: "The adapter whose inbox it is." };
const INBOX_NAME: Field[] = [ADAPTER, { name: "inbox", shape: oneOf(INBOX_KINDS), about: "Which of its inboxes." }];
const INBOX = struct<InboxRow>("Inbox", InboxStatusSchema, [
  { ...ADAPTER, always: true },
  ...fieldsOf(InboxStatusSchema),
]);
const MISSING = { 404: "There is no such inbox." };

export const INBOX_ROUTES: Route[] = [
  route({
    id: "listInboxes",
    method: "GET",
    path: "/v1/inboxes",
    summary: "List the inboxes, with their depth and consumers",
    parameters: [{ ...ADAPTER, about: "Only this adapter's." }, ...PAGE_PARAMETERS],
    result: pageOf("Inbox", "inboxes", INBOX),
    statuses: { 200: "A page, by adapter." },
    async handle(call: Call<PageQuery & { adapter?: string }, unknown>) {
      return paginate(await inboxesOf(call), ({ adapter, inbox }) => `${adapter} ${inbox}`, call.parameters);
    },
  }),
  route({
    id: "getInbox",
    method: "GET",
    path: "/v1/inboxes/{adapter}/{inbox}",
    summary: "Read one inbox's depth and consumers",
    parameters: INBOX_NAME,
    result: INBOX,
    statuses: { 200: "The inbox." },
    refusals: MISSING,
    async handle(call: Call<InboxName, unknown>) {
      const { adapter, inbox } = call.parameters;
      const found = (await inboxesOf(call)).find((row) => row.inbox === inbox);
      if (found !== undefined) return found;
      const problem = `${quote(adapter)} has no ${inboxKindOf(inbox)} inbox here; /v1/inboxes lists those there are`;
      throw new FairleadError("NOT_FOUND", problem);
    },
  }),
  route({
    id: "fetch",
    method: "POST",
    path: "/v1/inboxes/{adapter}/{inbox}/fetch",
    summary: "Lease what an inbox holds, or wait a while for it",
    parameters: INBOX_NAME,
    body: struct<object>("FetchRequest", FetchRequestSchema, fieldsOf(FetchRequestSchema, "adapter", "inbox")),
    bodyOptional: true,
    result: shapeOf(FetchResponseSchema),
    statuses: { 200: "The deliveries, to be settled before their lease ends." },
    refusals: MISSING,
    async handle({ site, exchange, parameters, body }: Call<InboxName, object>) {
      const router = await site.routerToWaitOn(exchange);
      return router.call.fetch({ ...body, ...parameters }, onBehalfOf(exchange, MAX_WAIT_MS + CALL_TIMEOUT_MS));
    },
  }),
  route({
    id: "receive",
    method: "GET",
    path: "/v1/inboxes/{adapter}/{inbox}/events",
    summary: "Consume an inbox as server-sent events",
    description:
      "The first event is `ready`, with `consumerId`. Each `delivery` event is a Delivery with `consumerId` beside " +
      "it. A `problem` event, a ProblemDetails, ends the stream. What is unsettled when it ends goes back.",
    parameters: [...INBOX_NAME, ...fieldsOf(ReceiveRequestSchema, "adapter", "inbox")],
    produces: "text/event-stream",
    statuses: { 200: "The stream." },
    refusals: MISSING,
    handle: streamEvents,
  }),
  route({
    id: "settle",
    method: "POST",
    path: "/v1/inboxes/settle",
    summary: "Acknowledge, retry, reject, release or extend deliveries",
    body: shapeOf(SettleRequestSchema),
    result: shapeOf(SettleResponseSchema),
    statuses: { 200: "The outcomes are on disk." },
    handle: ({ site, body, options }) => site.router.call.settle(body, options),
  }),
];

async function inboxesOf({ site, parameters, options }: Call<{ adapter?: string }, unknown>): Promise<InboxRow[]> {
  const { status } = await site.router.call.getStatus({}, options);
  return (status?.adapters ?? [])
    .filter(({ name }) => name === (parameters.adapter ?? name))
    .flatMap(({ name, inboxes }) => inboxes.map((inbox) => ({ ...inbox, adapter: name })));
}

/** A refusal before the first event has its own status. A reader that stalls holds the Router back. */
async function streamEvents({ site, exchange, parameters, options, log }: Call<InboxName, unknown>): Promise<void> {
  const { response, signal } = exchange;
  const event = (name: string, data: unknown): string => `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;
  const router = await site.routerToWaitOn(exchange);
  let consumerId: string | undefined;
  const stopKeepingAlive = every(systemClock, KEEP_ALIVE_MS, () => response.headersSent && response.write(":\n\n"));
  try {
    for await (const received of router.call.receive(parameters, options)) {
      if (consumerId === undefined) {
        consumerId = received.consumerId;
        response.writeHead(200, { "content-type": "text/event-stream", "x-accel-buffering": "no" });
        response.write(`retry: 1000\n${event("ready", { consumerId })}`);
      }
      for (const delivery of received.deliveries) {
        const data = { consumerId, ...(shapeOf(DeliverySchema).write(delivery) as object) };
        if (!response.write(event("delivery", data))) await once(response, "drain", { signal });
      }
    }
    response.end();
  } catch (error) {
    if (!response.headersSent) throw error;
    response.end(event("problem", problemOf(explainFailure(error, exchange, log), exchange.id)));
  } finally {
    stopKeepingAlive();
  }
}
