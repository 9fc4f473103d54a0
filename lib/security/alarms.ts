import { quote } from "../errors.ts";
import { DAY_MS } from "../units.ts";
import type { CredentialsFolder } from "./credentials.ts";

export interface SecurityAlarm {
  kind: string;
  detail: string;
}

export const EXPIRY_WARNING_MS = 30 * DAY_MS;
const MAX_PEER_ALARMS = 20;

/** What is wrong with a site's own certificates, and which of them or of its peers' expire within 30 days. */
export function certificateAlarms(
  folders: CredentialsFolder[],
  peers: Map<string, Date>,
  nowMs: number,
): SecurityAlarm[] {
  const own = folders.flatMap(({ identity, current, problem }) => [
    ...(problem === undefined ? [] : [{ kind: "certificate-unusable", detail: problem }]),
    ...(current === undefined ? [] : expiry(identity, current.expiresAt, nowMs)),
  ]);
  const soonest = [...peers].sort(([, a], [, b]) => a.getTime() - b.getTime());
  // A peer whose certificate ran out long ago has left the fleet.
  const recent = soonest.filter(([, at]) => nowMs - at.getTime() < EXPIRY_WARNING_MS).slice(0, MAX_PEER_ALARMS);
  return [...own, ...recent.flatMap(([identity, at]) => expiry(identity, at, nowMs))];
}

function expiry(identity: string, at: Date, nowMs: number): SecurityAlarm[] {
  const leftMs = at.getTime() - nowMs;
  if (leftMs > EXPIRY_WARNING_MS) return [];
  const [kind, verb] = leftMs > 0 ? ["certificate-expiring", "expires"] : ["certificate-expired", "expired"];
  const when = `${verb} on ${at.toISOString().slice(0, 10)}`;
  return [{ kind, detail: `the certificate of ${quote(identity)} ${when}; renew it with \`fairlead cert renew\`` }];
}
