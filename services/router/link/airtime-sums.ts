import { setImmediate } from "node:timers/promises";
import type { Database } from "../../../lib/sqlite/database.ts";
import { type AirtimeQuery, type AirtimeRow, OTHERS } from "./airtime.ts";

const MAX_ADAPTERS = 1000;

type Key = "link" | "adapter" | "day";
type Sum = Pick<AirtimeRow, "messages" | "wire" | "raw"> & { key: string };

/** Adds up the saved airtime, heaviest first. It takes a day at a time, so that a large fleet's never holds up messages. */
export async function sumAirtime(
  db: Database,
  { fromDay, toDay, link }: Pick<AirtimeQuery, "fromDay" | "toDay" | "link">,
): Promise<Record<Key, AirtimeRow[]>> {
  const nextDay = db.prepare<unknown[], { day: string | null }>(
    "SELECT min(day) AS day FROM airtime WHERE day > ? AND day >= ?",
  );
  const dayBy = (key: Key) =>
    db.prepare<unknown[], Sum>(`SELECT ${key} AS key, sum(messages) AS messages, sum(wire) AS wire, sum(raw) AS raw
      FROM airtime WHERE day = ? AND ${link === "" ? "? = ''" : "link = ?"} GROUP BY ${key} ORDER BY wire DESC`);
  const [byLink, byAdapter] = [dayBy("link"), dayBy("adapter")];
  const sums: Record<Key, Map<string, AirtimeRow>> = { link: new Map(), adapter: new Map(), day: new Map() };
  const add = (by: Key, key: string, { messages, wire, raw }: Sum): void => {
    const row = sums[by].get(key) ?? { day: "", link: "", adapter: "", [by]: key, messages: 0, wire: 0, raw: 0 };
    sums[by].set(key, { ...row, messages: row.messages + messages, wire: row.wire + wire, raw: row.raw + raw });
  };
  for (let day = nextDay.get("", fromDay)?.day; day && day <= (toDay || day); day = nextDay.get(day, day)?.day) {
    for (const sum of byLink.all(day, link)) add("link", sum.key, sum);
    for (const sum of byAdapter.all(day, link)) {
      const named = sum.key === "" || sums.adapter.has(sum.key) || sums.adapter.size < MAX_ADAPTERS;
      add("adapter", named ? sum.key : OTHERS, sum);
      add("day", day, sum);
    }
    await setImmediate();
  }
  const ranked = (by: Key): AirtimeRow[] => [...sums[by].values()].sort((a, b) => b.wire - a.wire);
  return { link: ranked("link"), adapter: ranked("adapter"), day: ranked("day") };
}
