import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { invalid, messageOf, quote } from "../../lib/errors.ts";
import { telemetry } from "../../lib/relay/telemetry.ts";

/** Ten minutes of a vessel's instruments. */
const GENERATED_LINES = 15_600;

export interface Input {
  description: string;
  lines: Buffer[];
}

export function readInput(file: string | undefined): Input {
  const lines = file === undefined ? telemetry(GENERATED_LINES).map((line) => Buffer.from(line)) : linesOf(file);
  const size = Math.round(lines.reduce((total, line) => total + line.length, 0) / lines.length);
  const source = file === undefined ? "generated telemetry" : basename(file);
  return { description: `${source}: ${lines.length.toLocaleString("en-US")} lines of ${size} bytes on average`, lines };
}

function linesOf(file: string): Buffer[] {
  let text: string;
  try {
    text = readFileSync(file, "latin1");
  } catch (error) {
    throw invalid("--file", `cannot read ${quote(file)}: ${messageOf(error)}`);
  }
  const lines = text.split(/\r?\n/).filter((line) => line !== "");
  if (lines.length === 0) throw invalid("--file", `${quote(file)} has no lines to send; name a file that has some`);
  return lines.map((line) => Buffer.from(line, "latin1"));
}
