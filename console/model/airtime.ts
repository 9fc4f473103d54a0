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

export const noUsage = (key: string): Usage => ({ key, messages: 0, wireBytes: 0, rawBytes: 0 });

/** Adds up the rows that share a key. The heaviest comes first. */
export function sumBy(rows: Airtime[], keyOf: (row: Airtime) => string): Usage[] {
  const sums = new Map<string, Usage>();
  for (const row of rows) {
    const key = keyOf(row);
    const sum = sums.get(key) ?? noUsage(key);
    sum.messages += Number(row.messages);
    sum.wireBytes += Number(row.wireBytes);
    sum.rawBytes += Number(row.rawBytes);
    sums.set(key, sum);
  }
  return [...sums.values()].sort((a, b) => b.wireBytes - a.wireBytes);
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
