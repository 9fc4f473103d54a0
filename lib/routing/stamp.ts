import { create } from "@bufbuild/protobuf";
import { AddressSchema, type Message, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { FairleadError, invalid, quote } from "../errors.ts";
import { checkForm, type MessageLimits } from "../message/check.ts";
import type { Directory } from "./directory.ts";

/**
 * Checks a message that `adapter` publishes on this site, and overwrites what only Fairlead may say: its source,
 * its tenant below the cloud, and that it is a notice. As with Drex, a broadcast through the AMQP portal need not
 * name its sender; and only the portal can know a publish for a possible repeat.
 */
export function stampPublished(
  message: Message,
  adapter: string,
  directory: Directory,
  limits: MessageLimits,
  fromPortal = false,
): Message {
  const anonymous = adapter === "" && fromPortal && message.broadcast !== undefined;
  if (adapter === "" && !anonymous) throw invalid("source.adapter", "missing; give the name of the sending adapter");
  if (!anonymous && !directory.adapters.has(adapter)) {
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `source.adapter: ${quote(adapter)} is not registered on ${directory.site}; add its file to config/drex-shared/adapters/`,
      { field: "source.adapter", reason: "UNREGISTERED" },
    );
  }
  checkForm(message, limits);
  return {
    ...message,
    source: create(AddressSchema, { site: directory.site, adapter }),
    scope: message.broadcast === undefined ? message.scope : Scope.BROADCAST,
    tenant: directory.tier === "cloud" ? message.tenant : "",
    notice: undefined,
    possibleRepeat: fromPortal && message.possibleRepeat,
  };
}
