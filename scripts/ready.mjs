// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work straight after a clone.
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { BUILD_STAMP, run, sourceDigest } from "./tools.mjs";

const [major, minor] = process.versions.node.split(".").map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`Fairlead needs Node 20.19 or later, and this is ${process.versions.node}. Install a newer Node.`);
  process.exit(1);
}

if (!installed()) {
  console.error("Installing dependencies. If better-sqlite3 cannot download its binary it compiles SQLite, which");
  console.error("takes a few minutes and needs python3, make and a C++ compiler. Its progress follows.\n");
  // Otherwise the compile downloads Node's headers, which fails where only a package registry can be reached.
  const nodeFolder = join(process.execPath, "../..");
  if (existsSync(join(nodeFolder, "include/node/node.h"))) process.env.npm_config_nodedir ??= nodeFolder;
  process.env.JOBS ??= "max";
  run("npm", ["ci", "--include=dev", "--foreground-scripts"]);
}
if (!existsSync(BUILD_STAMP) || readFileSync(BUILD_STAMP, "utf8") !== sourceDigest()) {
  console.error("Building Fairlead...");
  run("node", ["scripts/build.mjs"]);
}

function installed() {
  const record = "node_modules/.package-lock.json";
  if (!existsSync(record) || !existsSync("node_modules/better-sqlite3/build/Release/better_sqlite3.node")) return false;
  if (statSync(record).mtimeMs >= statSync("package-lock.json").mtimeMs) return true;
  const have = JSON.parse(readFileSync(record, "utf8")).packages;
  const wanted = Object.entries(JSON.parse(readFileSync("package-lock.json", "utf8")).packages);
  return wanted.every(([path, { version, optional }]) => path === "" || optional || have[path]?.version === version);
}
