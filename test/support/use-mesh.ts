import { afterAll, beforeEach, onTestFinished } from "vitest";
import type { GivenSettings } from "../../lib/settings.ts";
import { Mesh } from "./mesh.ts";

/** A mesh that the tests of a file or a `describe` share. A test that fails shows the end of each site's log. */
export function useMesh(settings?: GivenSettings): Mesh {
  const mesh = new Mesh(settings);
  beforeEach(({ onTestFailed }) => onTestFailed(() => showLogs(mesh)));
  afterAll(() => mesh.close());
  return mesh;
}

/** A mesh for the running test alone. A concurrent test passes its context's `onTestFinished`. */
export function testMesh(settings?: GivenSettings, whenFinished = onTestFinished): Mesh {
  const mesh = new Mesh(settings);
  whenFinished(async ({ task }) => {
    if (task.result?.state === "fail") showLogs(mesh);
    await mesh.close();
  });
  return mesh;
}

function showLogs(mesh: Mesh): void {
  for (const site of mesh.sites) {
    const lines = site.logs.slice(-25).map(({ name, msg, level, time, pid, site, ...rest }) => {
      return `  ${name}: ${msg} ${Object.keys(rest).length > 0 ? JSON.stringify(rest) : ""}`;
    });
    console.error(`The last log lines of ${site.name}:\n${lines.join("\n")}`);
  }
}
