import type { Airtime } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../lib/address.ts";
import { asText, toCsv } from "../../lib/csv.ts";
import { DAY_MS } from "../../lib/units.ts";
import { dayOf } from "./format.ts";

export interface Usage {
  key: string;
  messages: number;
  wireBytes: number;
  rawBytes: number;
}

export function usageOf(key: string, { messages, wireBytes, rawBytes }: Airtime): Usage {
  return { key, messages: Number(messages), wireBytes: Number(wireBytes), rawBytes: Number(rawBytes) };
}

export function totalOf(usages: Usage[]): Usage {
  const sum = (field: Exclude<keyof Usage, "key">): number => usages.reduce((all, usage) => all + usage[field], 0);
  return { key: "", messages: sum("messages"), wireBytes: sum("wireBytes"), rawBytes: sum("rawBytes") };
}

/** Each of `days` from the first that saw any use, newest first. */
export function dayByDay(sums: Airtime[], days: string[]): Usage[] {
  const used = new Map(sums.map((sum) => [sum.day, usageOf(sum.day, sum)]));
  const [first = ""] = [...used.keys()].sort();
  return [...new Set([...days.filter((day) => day >= first), ...used.keys()])]
    .sort()
    .reverse()
    .map((day) => used.get(day) ?? { key: day, messages: 0, wireBytes: 0, rawBytes: 0 });
}

/** The last `days` days up to `nowMs`, oldest first. */
export function lastDays(days: number, nowMs: number): string[] {
  return Array.from({ length: days }, (_, index) => dayOf(nowMs - (days - 1 - index) * DAY_MS));
}

/** `names` holds the registered name of each link, by `peerKey`. */
export function airtimeCsv(rows: Airtime[], names: Map<string, string>): string {
  return toCsv(
    ["day", "site", "tenant", "name", "adapter", "messages", "wire_bytes", "raw_bytes"],
    rows.map((row) => [
      row.day,
      ...[row.site, row.tenant, names.get(peerKey(row)) ?? "", row.adapter].map(asText),
      row.messages,
      row.wireBytes,
      row.rawBytes,
    ]),
  );
}
