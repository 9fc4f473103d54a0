// Generates the contracts' code, compiles the source into dist/, and bundles the console.
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { BUILD_STAMP, run, sourceDigest } from "./tools.mjs";

const digest = sourceDigest();
rmSync("dist", { recursive: true, force: true });
run("buf", ["generate"]);
run("tsc", []);
// With their comments, for the OpenAPI document.
run("buf", ["build", "proto", "--as-file-descriptor-set", "--output", "dist/contracts.binpb"]);
run("node", ["console/build.mjs"]);
chmodSync("dist/cli/main.js", 0o755);
writeFileSync(BUILD_STAMP, digest);
