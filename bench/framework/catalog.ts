import { readdirSync } from "node:fs";
import { invalid, quote } from "../../lib/errors.ts";
import type { Case } from "./case.ts";

const FOLDER = new URL("../cases/", import.meta.url);

export function caseNames(): string[] {
  const files = readdirSync(FOLDER).filter((file) => /^[a-z0-9-]+\.ts$/.test(file));
  return files.map((file) => file.slice(0, -".ts".length)).sort();
}

export async function loadCase(name: string): Promise<Case> {
  return (await import(new URL(`${name}.ts`, FOLDER).href)).default;
}

/** The cases that the command line asks for. One that cannot be loaded stays in, to fail by itself. */
export async function selectCases(asked: string[]): Promise<Map<string, Omit<Case, "run">>> {
  const known = caseNames();
  const unknown = asked.find((name) => name !== "all" && !known.includes(name));
  if (unknown !== undefined) throw invalid("case", `${quote(unknown)} is not one of all, ${known.join(", ")}`);
  const selected = new Map<string, Omit<Case, "run">>();
  for (const name of asked.length === 0 || asked.includes("all") ? known : asked) {
    const found: Omit<Case, "run"> = await loadCase(name).catch(() => ({ title: name }));
    if (asked.length > 0 || found.headline) selected.set(name, found);
  }
  return selected;
}
