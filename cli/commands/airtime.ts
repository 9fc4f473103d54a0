import { type Command, Option } from "commander";
import type { Airtime } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../lib/address.ts";
import { asText, toCsv } from "../../lib/csv.ts";
import { invalid, printable, quote } from "../../lib/errors.ts";
import { formatBytes } from "../../lib/units.ts";
import { grouped, print, printJson, table, write } from "../output.ts";
import { addSiteOptions, type SiteConnection, type SiteOptions, withSite } from "../site-client.ts";
import { parseLink } from "./link.ts";

const COLUMNS = ["day", "link", "adapter"] as const;
type Column = (typeof COLUMNS)[number];

interface AirtimeOptions extends SiteOptions {
  since?: string;
  until?: string;
  link?: string;
  by: string;
  json?: boolean;
  csv?: boolean;
}

type Total = Partial<Record<Column, string>> & { messages: number; wireBytes: number; rawBytes: number };

const HELP = `
A link's own handshakes, framing and acknowledgements stand under an empty adapter name.

Examples:
  fairlead airtime --by adapter
  fairlead airtime --link vessel:9074729 --since 2025-05-01 --csv > may.csv`;

export function addAirtime(program: Command): void {
  const command = program
    .command("airtime")
    .description("show wire bytes by day, link and adapter")
    .option("--since <DAY>", "the first UTC day, as YYYY-MM-DD")
    .option("--until <DAY>", "the last UTC day")
    .option("--link <LINK>", "only this link: vessel:<imo>, central, cloud or tenant:<id>")
    .option("--by <COLUMNS>", "add up by these alone", COLUMNS.join(","))
    .option("--json", "print one array")
    .addOption(new Option("--csv", "print CSV, for a spreadsheet").conflicts("json"));
  addSiteOptions(command).addHelpText("after", HELP).action(airtime);
}

async function airtime(options: AirtimeOptions): Promise<void> {
  const columns = options.by.split(",").map(columnOf);
  const filter = {
    fromDay: dayOf(options.since, "--since"),
    toDay: dayOf(options.until, "--until"),
    ...(options.link === undefined ? {} : parseLink(options.link, "--link")),
  };
  const totals = await withSite(options, (site) => addUp(rowsOf(site, filter), columns));
  if (options.json) return printJson(totals);
  if (options.csv) {
    const cell = (total: Total, column: Column): string =>
      column === "day" ? (total.day ?? "") : asText(printable(total[column] ?? ""));
    const rows = totals.map((total) => [
      ...columns.map((column) => cell(total, column)),
      total.messages,
      total.wireBytes,
      total.rawBytes,
    ]);
    return write(toCsv([...columns, "messages", "wireBytes", "rawBytes"], rows));
  }
  if (totals.length === 0) return print("No airtime is recorded for this.");
  const rows = totals.map((total) => [
    ...columns.map((column) => total[column] || "(the link itself)"),
    grouped(total.messages),
    formatBytes(total.wireBytes),
    formatBytes(total.rawBytes),
  ]);
  const heading = [...columns.map((column) => column.toUpperCase()), "MESSAGES", "ON THE WIRE", "BEFORE COMPRESSION"];
  await print(table([heading, ...rows]));
}

async function* rowsOf({ router }: SiteConnection, filter: object): AsyncIterable<Airtime> {
  let pageToken = "";
  do {
    const page = await router.call.listAirtime({ ...filter, pageSize: 10_000, pageToken });
    yield* page.rows;
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
}

/** Newest day first, and within it the costliest. */
async function addUp(rows: AsyncIterable<Airtime>, columns: Column[]): Promise<Total[]> {
  const totals = new Map<string, Total>();
  for await (const row of rows) {
    const values = { day: row.day, link: peerKey(row), adapter: row.adapter };
    const named = columns.map((column) => [column, values[column]]);
    const key = JSON.stringify(named);
    const total: Total = totals.get(key) ?? { ...Object.fromEntries(named), messages: 0, wireBytes: 0, rawBytes: 0 };
    total.messages += Number(row.messages);
    total.wireBytes += Number(row.wireBytes);
    total.rawBytes += Number(row.rawBytes);
    totals.set(key, total);
  }
  return [...totals.values()].sort((a, b) => (b.day ?? "").localeCompare(a.day ?? "") || b.wireBytes - a.wireBytes);
}

function columnOf(text: string): Column {
  const column = COLUMNS.find((each) => each === text.trim().toLowerCase());
  if (column === undefined) throw invalid("--by", `${quote(text)} is not one of ${COLUMNS.join(", ")}`);
  return column;
}

function dayOf(text: string | undefined, flag: string): string {
  if (text === undefined || new Date(`${text}T00:00:00Z`).toJSON()?.slice(0, 10) === text) return text ?? "";
  throw invalid(flag, `${quote(text)} is not a day; write it like 2025-05-31`);
}
