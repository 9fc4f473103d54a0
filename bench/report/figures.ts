import type { CaseResult, Results } from "../framework/results.ts";
import { COLUMNS, cells, verdict } from "../framework/row.ts";
import type { Panel } from "./chart.ts";

/** The order of the page. Cases that are not named follow, by name. */
const ORDER =
  "lan vsat amqp tls live text large cuts urgent idle half-open publish overload latency million fleet topics rest".split(
    " ",
  );

export function markdownTable([heading = [], ...lines]: string[][]): string {
  const line = (texts: string[]): string => `| ${texts.map((text) => text.replaceAll("|", "\\|")).join(" | ")} |`;
  return [line(heading), line(heading.map(() => "---")), ...lines.map(line)].join("\n");
}

/** The conditions, the misses, and then every row. */
export function figures(results: Results): string {
  const place = (name: string): number => (ORDER.includes(name) ? ORDER.indexOf(name) : ORDER.length);
  const cases = Object.entries(results).sort(([a], [b]) => place(a) - place(b) || a.localeCompare(b));
  return [conditions(cases), summary(cases), ...cases.map(section)].join("\n\n");
}

type Cases = [name: string, result: CaseResult][];

/** A condition that differs between cases is given with the cases that had it. */
function conditions(cases: Cases): string {
  const describe = (read: (result: CaseResult) => string): string => {
    const values = [...new Set(cases.map(([, result]) => read(result)))];
    const having = (value: string): string[] => cases.filter(([, each]) => read(each) === value).map(([name]) => name);
    return values.map((value) => (values.length > 1 ? `${value} (${having(value).join(", ")})` : value)).join("; ");
  };
  const versions = ({ conditions }: CaseResult): string =>
    Object.entries(conditions.versions)
      .map((entry) => entry.join(" "))
      .join(", ");
  return markdownTable([
    ["Condition", "Value"],
    ["Input", describe(({ conditions }) => conditions.input)],
    ["Hardware", describe(({ conditions }) => conditions.hardware)],
    ["Versions", describe(versions)],
    ["Measured", describe(({ conditions }) => `${conditions.day} at commit ${conditions.commit}`)],
  ]);
}

function summary(cases: Cases): string {
  const judged = cases.flatMap(([name, { rows }]) => rows.filter(verdict).map((row) => ({ name, row })));
  const missed = judged.filter(({ row }) => verdict(row) === "MISSED");
  const shortfalls = [
    ...missed.map(({ name, row }) => `- Missed in [${name}](#${name}): ${row.name}`),
    ...cases.filter(([, { failure }]) => failure).map(([name]) => `- [${name}](#${name}) did not finish.`),
  ];
  return [`${judged.length - missed.length} of ${judged.length} targets are met.`, shortfalls.join("\n")]
    .filter(Boolean)
    .join("\n\n");
}

function section([name, { title, rows, skipped, failure }]: Cases[number]): string {
  const remarks = [
    ...rows.filter(({ note }) => note).map((row) => `- ${row.name}: ${row.note}.`),
    ...skipped.map((reason) => `- Left out: ${reason}.`),
    ...(failure === undefined ? [] : [`- **Did not finish:** ${failure}.`]),
  ];
  const table = rows.length === 0 ? "" : markdownTable([COLUMNS, ...rows.map(cells)]);
  return [`### ${name}`, `${title}.`, table, remarks.join("\n")].filter(Boolean).join("\n\n");
}

export function panels(results: Results): Panel[] {
  const panel = (title: string, name: string, prefix: string): Panel => ({
    title,
    bars: (results[name]?.rows ?? [])
      .filter((row) => row.name.startsWith(prefix) && row.unit !== "×")
      .map((row) => ({ label: row.name.slice(prefix.length), row })),
  });
  return [
    panel("Messages a second, draining a backlog over lan (more is better)", "lan", "Rate: "),
    panel("Bytes a message on the wire, over vsat (fewer is better)", "vsat", "Wire bytes: "),
    panel("Seconds to drain the input over vsat (fewer is better)", "vsat", "Time: "),
  ];
}
