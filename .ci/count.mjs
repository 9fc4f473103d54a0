// Prints `N passed, N failed` from Vitest's JSON report, and exits 1 unless nothing failed.
// A skipped test, a file that did not load and a failed step before the tests each count as a failure.
import { readFileSync } from "node:fs";

const [reportFile, secondReportFile, testsStatus, failedSteps] = process.argv.slice(2);
const [first, second] = [reportFile, secondReportFile].map(
  (file) => JSON.parse(readFileSync(file, "utf8") || "{}").testResults ?? [],
);
const files = first.map((file) => {
  const again = second.find(({ name }) => name === file.name);
  if (again?.status === "passed") {
    const flaky = file.assertionResults.filter(({ status }) => status === "failed").map(({ fullName }) => fullName);
    console.log(`PASSED ONLY ON A SECOND RUN: ${file.name}: ${flaky.join("; ")}`);
  }
  return again ?? file;
});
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
