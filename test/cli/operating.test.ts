import { readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, it } from "vitest";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  ({ central, vessel } = await mesh.pair({ adapters: ["office"] }, { adapters: ["sensors"] }));
});

const json = async (site, ...args: string[]) => JSON.parse((await site.cli([...args, "--json"])).stdout);

it("status gives plain JSON, and a table with every figure of a link", async () => {
  await sendAll(vessel, "sensors", "central/office", telemetry(500));
  await receive(central, "office", 500);
  await until(async () => (await vessel.link()).waiting === 0n);
  const [status, text] = await Promise.all([json(vessel, "status"), central.cli(["status"])]);
  expect(status).toMatchObject({
    site: "vessel:1",
    adapters: [{ name: "sensors", sent: 500 }],
    links: [{ site: "central", up: true, state: "up", reason: "", waiting: 0, oldestAgeMs: 0, sent: 500 }],
  });
  expect(status.links[0].savedBytes).toBeGreaterThan(100_000);
  expect(text.stdout).toMatch(/^LINK +STATE +WAITING +OLDEST +OUT +IN +ROUND TRIP +SAVED +DRAINS IN\nvessel:1 +up /m);
});

it("points to --at when another of the site's processes answers there", async () => {
  const { code, stderr } = await central.cli(["status", "--at", central.address("registry")]);
  expect(code).toBe(1);
  expect(stderr).toContain("give --at the Router's port");
});

it("airtime adds up what an adapter's messages cost", async () => {
  const [totals, csv] = await Promise.all([
    json(central, "airtime", "--by", "adapter"),
    vessel.cli(["airtime", "--csv"]),
  ]);
  const sensors = totals.find(({ adapter }) => adapter === "sensors");
  expect(sensors.messages).toBe(500);
  expect(sensors.wireBytes).toBeGreaterThan(2000);
  expect(sensors.wireBytes).toBeLessThan(vessel.relay.bytes.total);
  expect(csv.stdout).toMatch(/^"\d{4}-\d\d-\d\d","central","sensors",500,\d+,\d+\r$/m);
});

it("link pauses, find and explain say why a message waits, and --watch sees it go", async () => {
  expect(await json(vessel, "link", "pause")).toMatchObject({ site: "central", paused: true });
  const id = await send(vessel, "sensors", "central/office", "held", { correlationId: "order-7" });
  const watch = vessel.cli(["status", "--watch", "--json", "--every", "100ms"]);
  const [found, explained] = await Promise.all([
    vessel.cli(["find", "order-7"]),
    vessel.cli("explain --from sensors --to central/office".split(" ")),
  ]);
  expect(found.stdout).toMatch(
    new RegExp(`^${id} from vessel:1/sensors to central/office\n.*outbox for central.*paused`),
  );
  expect(explained).toMatchObject({ code: 0, stdout: expect.stringContaining("outbox for central") });
  const seen = () =>
    watch
      .soFar()
      .stdout.split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line).links[0].waiting);
  await until(() => seen().includes(1));
  await vessel.cli(["link", "resume"]);
  await until(() => seen().at(-1) === 0);
  watch.process.kill("SIGINT");
  expect((await watch).code).toBe(0);
  expect((await receive(central, "office")).map(textOf)).toEqual(["held"]);
  expect((await vessel.cli(["find", id])).code).toBe(1);
});

it("link set changes a cap and a budget, and reset forgets them", async () => {
  const set = await json(central, "link", "set", "vessel:1", "--rate-cap", "8kB", "--daily-budget", "50MB");
  expect(set).toMatchObject({ rateCapBytesPerSecond: 8000, dailyBudgetBytes: 50_000_000 });
  const [here, there] = await Promise.all([central.cli(["status"]), vessel.cli(["status"])]);
  expect(here.stdout).toMatch(/capped at 8 kB\/s; .* of today's 50 MB used/);
  expect(there.stdout).toContain("capped there at 8 kB/s");
  expect(await json(central, "link", "reset", "vessel:1")).toMatchObject({
    rateCapBytesPerSecond: 0,
    dailyBudgetBytes: 0,
  });
});

it("backup copies a running site, and the copy starts with its queues and its ledger", async () => {
  await send(central, "office", "central/office", "waiting");
  const failed = await send(central, "office", "central/nobody", "failed");
  await until(async () => (await central.feedback.call.listFailures({})).entries.length === 1);
  const copy = await mesh.prepare("central");
  expect(await central.cli(["backup", copy.root])).toMatchObject({ code: 0, stderr: "" });
  expect(readdirSync(join(central.root, "data"))).not.toContain("backups");
  expect((await central.cli(["backup", copy.root])).code).toBe(2);
  await copy.start();
  expect((await receive(copy, "office")).map(textOf)).toEqual(["waiting"]);
  expect(await json(copy, "find", failed)).toMatchObject({ waiting: [], failed: [{ id: failed, cause: "BAD_APP" }] });
});
