import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";

/** Holds the digest of the source that dist/ was built from. */
export const BUILD_STAMP = "dist/.source-digest";

/** Runs a program with its output on standard error, and ends this process if it fails. */
export function run(program, args) {
  const env = { ...process.env, PATH: resolve("node_modules/.bin") + delimiter + process.env.PATH };
  const { status, error } = spawnSync(program, args, {
    stdio: ["ignore", 2, 2],
    env,
    shell: process.platform === "win32",
  });
  if (status === 0) return;
  console.error(`\n"${program} ${args.join(" ")}" failed${error ? `: ${error.message}` : "; its output is above."}`);
  process.exit(1);
}

export function sourceDigest() {
  const files = ["cli", "client", "console", "lib", "proto", "services"]
    .flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile() && !entry.name.endsWith(".test.ts"))
    .map((entry) => join(entry.parentPath, entry.name));
  const hash = createHash("sha256");
  for (const file of ["package-lock.json", "tsconfig.json", ...files.sort()])
    hash.update(file).update(readFileSync(file));
  return hash.digest("hex");
}
