import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { cpus, release, totalmem, type } from "node:os";
import { invalid, messageOf, quote } from "../../lib/errors.ts";
import { GIB } from "../../lib/units.ts";
import { COLUMNS, cells, type Row } from "./row.ts";

/** What one case gave. Each carries its own conditions, since a file may gather several runs of the command. */
export interface CaseResult {
  title: string;
  rows: Row[];
  skipped: string[];
  /** Why it failed, if it did. */
  failure?: string;
  seconds: number;
  conditions: Conditions;
}

export interface Conditions {
  input: string;
  day: string;
  commit: string;
  hardware: string;
  versions: Record<string, string>;
}

/** By the name of the case. */
export type Results = Record<string, CaseResult>;

export function conditionsNow(input: string, versions: Record<string, string>): Conditions {
  const memory = `${Math.round(totalmem() / GIB)} GiB`;
  return {
    input,
    day: new Date().toISOString().slice(0, 10),
    commit: outputOf("git", ["rev-parse", "--short", "HEAD"]) ?? "unknown",
    hardware: `${cpus().length} cores of ${cpus()[0]?.model.trim()}, ${memory}, ${type()} ${release()}`,
    versions: { Node: process.versions.node, ...versions },
  };
}

/** What a program prints, or undefined if it cannot be run. */
export function outputOf(program: string, args: string[]): string | undefined {
  try {
    return execFileSync(program, args, { encoding: "utf8", stdio: "pipe" }).trim();
  } catch {
    return undefined;
  }
}

export function readResults(path: string): Results {
  try {
    const results: Results = JSON.parse(readFileSync(path, "utf8"));
    if (results.constructor === Object && Object.values(results).every(isResult)) return results;
  } catch {
    // Refused below.
  }
  throw invalid(quote(path), "not a readable file of benchmark results; name one that --json wrote, or a new one");
}

function isResult({ rows, skipped, conditions }: CaseResult): boolean {
  const measured = rows.every(({ name, samples }) => name && samples.length > 0 && samples.every(Number.isFinite));
  return measured && Array.isArray(skipped) && conditions.versions instanceof Object;
}

/** Adds to the file, so that a case can be run again without losing the others. */
export function mergeResults(path: string, results: Results): void {
  const merged = { ...(existsSync(path) ? readResults(path) : {}), ...results };
  try {
    writeFileSync(`${path}.new`, `${JSON.stringify(merged, null, 2)}\n`);
    renameSync(`${path}.new`, path);
  } catch (error) {
    throw invalid("--json", `cannot write ${quote(path)}: ${messageOf(error)}`);
  }
}

export function formatResult(name: string, result: CaseResult): string {
  const table = result.rows.length === 0 ? [] : [COLUMNS, ...result.rows.map(cells)];
  const lines = [
    ...formatTable(table),
    ...result.rows.filter(({ note }) => note).map((row) => `${row.name}: ${row.note}`),
    ...result.skipped.map((reason) => `SKIPPED: ${reason}`),
    ...(result.failure === undefined ? [] : [`FAILED: ${result.failure}`]),
  ];
  const heading = `${name}: ${result.title} (${Math.round(result.seconds)} s)`;
  return `${[heading, ...lines.map((line) => `  ${line}`)].join("\n")}\n`;
}

export function formatTable(table: string[][]): string[] {
  const width = (column: number): number => Math.max(...table.map((line) => line[column]?.length ?? 0));
  return table.map((line) =>
    line
      .map((cell, column) => cell.padEnd(width(column)))
      .join("  ")
      .trimEnd(),
  );
}
