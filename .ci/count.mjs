// Prints `N passed, N failed` from Vitest's JSON report, and exits 1 unless nothing failed.
// A skipped test, a file that did not load and a failed step before the tests each count as a failure.
import { readFileSync } from "node:fs";

const [reportFile, testsStatus, failedSteps] = process.argv.slice(2);
const files = JSON.parse(readFileSync(reportFile, "utf8") || "{}").testResults ?? [];
const tests = files.flatMap((file) => file.assertionResults);
const passed = tests.filter(({ status }) => status === "passed").length;
const brokenFiles = files.filter(
  (file) => file.status === "failed" && file.assertionResults.every(({ status }) => status === "passed"),
);
const failedTests = Math.max(tests.length - passed + brokenFiles.length, testsStatus === "0" ? 0 : 1);
for (const { status, fullName } of tests) {
  if (status !== "passed") console.log(`${status === "failed" ? "FAILED" : "NOT RUN"}: ${fullName}`);
}
const failed = failedTests + Number(failedSteps);
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
