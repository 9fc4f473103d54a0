import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { FairleadError } from "../errors.ts";
import { silentLog } from "../log.ts";
import { AuditLog } from "./audit.ts";

const REFUSAL = new FairleadError("UNAUTHENTICATED", "no token");

function open(maxFileBytes?) {
  const folder = mkdtempSync(join(tmpdir(), "fairlead-audit-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const read = (kind) =>
    readFileSync(join(folder, `router-${kind}.jsonl`), "utf8")
      .trimEnd()
      .split("\n")
      .map((line) => JSON.parse(line));
  return { folder, read, audit: new AuditLog(folder, "router", silentLog, maxFileBytes) };
}

it("writes a change as one bounded line, whatever its text", () => {
  const { audit, read } = open();
  audit.change("put", undefined, { id: 'a\n{"event":"forged"}', cap: 5n, long: "x".repeat(1e6) });
  const lines = read("changes");
  expect(lines).toMatchObject([{ event: "put", details: { id: 'a\n{"event":"forged"}', cap: "5" } }]);
  expect(lines[0].details.long).toHaveLength(1001);
});

it("counts a flood from one source, and still records another's refusal", () => {
  const { audit, read } = open();
  for (let port = 0; port < 5000; port++) audit.refusal(REFUSAL, undefined, { peer: `192.0.2.1:${port}` });
  audit.refusal(REFUSAL, undefined, { peer: "192.0.2.2:1" });
  audit.flush(true);
  expect(read("refusals").slice(10)).toMatchObject([
    { details: { peer: "192.0.2.2:1" } },
    { details: { count: 4990 } },
  ]);
});

it("stays within two files of each kind, and refusals push out no change", () => {
  const { audit, read, folder } = open(2000);
  audit.change("token created", undefined, {});
  for (let host = 0; host < 250; host++) audit.refusal(REFUSAL, undefined, { peer: `192.0.2.${host}` });
  const files = readdirSync(folder);
  expect(files).toEqual(["router-changes.jsonl", "router-refusals.jsonl", "router-refusals.jsonl.1"]);
  for (const file of files) expect(statSync(join(folder, file)).size).toBeLessThanOrEqual(2000);
  expect(read("changes")).toMatchObject([{ event: "token created" }]);
});

it("warns, and does not throw, when it cannot write", () => {
  const blocked = join(open().folder, "file");
  writeFileSync(blocked, "");
  const warnings = [];
  new AuditLog(blocked, "router", { info() {}, warn: (line) => warnings.push(line) }).change("put", undefined, {});
  expect(warnings).toEqual([expect.stringContaining("cannot write the audit log")]);
});
