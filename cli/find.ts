import { timestampDate } from "@bufbuild/protobuf/wkt";
import type { LedgerEntry } from "../gen/fairlead/v1/feedback_pb.ts";
import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import type { WaitingMessage } from "../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { FairleadError, invalid, messageOf, quote } from "../lib/errors.ts";
import { causeName } from "../lib/routing/notice.ts";
import { formatDuration } from "../lib/units.ts";
import { messageJson } from "./message-json.ts";
import { note, print, printJson } from "./output.ts";
import { describePlace } from "./place.ts";
import type { SiteConnection } from "./site-connection.ts";

/** Looks for a message in the site's queues, then in its ledger, which is where one that fails meanwhile goes. */
export async function find({ router, feedback }: SiteConnection, id: string, json: boolean): Promise<void> {
  if (id === "") throw invalid("ID", "missing; give a message's id, message id or correlation id");
  const queued = await router.call.findMessages({ id });
  const unsearched = [queued.unsearched].filter(Boolean);
  const { entries } = await feedback.call
    .listFailures({ filter: { message: id, includeReplayed: true } })
    .catch((error) => {
      unsearched.push(`the ledger: ${messageOf(error)}`);
      return { entries: [] };
    });
  if (json) {
    await printJson({ waiting: queued.messages.map(waitingJson), failed: entries.map(failedJson), unsearched });
  } else {
    await print(...queued.messages.flatMap(waitingLines), ...entries.flatMap(failedLines));
    for (const part of unsearched) note(`not searched: ${part}`);
  }
  if (queued.messages.length + entries.length > 0) return;
  const where =
    unsearched.length > 0 ? "in what could be searched" : "here: it was delivered, has moved on, or never came";
  throw new FairleadError("NOT_FOUND", `${quote(id)} is not ${where}`);
}

function waitingJson({ message, bodyBytes, place, reason, ageMs }: WaitingMessage): object {
  return {
    id: message?.id,
    ...(message && messageJson(message)),
    bodyBytes,
    place: describePlace(place),
    reason,
    ageMs,
  };
}

function failedJson({ failure, replayedAt }: LedgerEntry): object {
  return {
    id: failure?.message?.id,
    ...(failure?.message && messageJson(failure.message)),
    failureId: failure?.id,
    cause: failure && causeName(failure.cause),
    detail: failure?.detail,
    replayed: replayedAt !== undefined,
  };
}

function waitingLines({ message, place, reason, ageMs }: WaitingMessage): string[] {
  return [heading(message), `  has waited ${formatDuration(Number(ageMs))} in ${describePlace(place)}: ${reason}`];
}

function failedLines({ failure, replayedAt }: LedgerEntry): string[] {
  if (failure === undefined) return [];
  const when = failure.failedAt ? ` at ${timestampDate(failure.failedAt).toISOString()}` : "";
  return [
    heading(failure.message),
    `  failed${when} as ${causeName(failure.cause)}: ${failure.detail}`,
    `  ${replayedAt ? "it has been replayed; " : ""}see: fairlead failures show ${failure.id}`,
  ];
}

function heading(message: Message | undefined): string {
  const destination = message?.broadcast ? `on ${message.broadcast.topic}` : `to ${formatAddress(message?.target)}`;
  return `${message?.id} from ${formatAddress(message?.source)} ${destination}`;
}
