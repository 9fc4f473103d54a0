import { accessSync, constants } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join, resolve } from "node:path";

/** The path of a program: on PATH, or where Debian and `go install` put theirs. */
export function findProgram(program: string): string | undefined {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", join(homedir(), "go", "bin")];
  return folders.map((folder) => resolve(folder, program)).find(isExecutable);
}

function isExecutable(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/**
 * Whether a suite can run: `describe.skipIf(!needs("chromium", "apt-get install chromium"))`. If not it says so
 * loudly, and with CI set it throws. Give `present` for what is not a program, such as a Python module.
 */
export function needs(program: string, installHint: string, present = findProgram(program) !== undefined): boolean {
  if (present) return true;
  const problem = `${program} is not installed. To install it: ${installHint}`;
  if (process.env.CI) throw new Error(`${problem} (with CI set, a skip is a failure)`);
  const rule = "!".repeat(100);
  process.stderr.write(`\n${rule}\nTESTS SKIPPED: ${problem}\n${rule}\n\n`);
  return false;
}
