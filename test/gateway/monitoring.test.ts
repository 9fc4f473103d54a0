import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { parse } from "yaml";
import { SETTINGS, variableOf } from "../../lib/settings.ts";
import { FAMILIES } from "../../services/gateway/metrics/families.ts";
import { needs, receive, type Site, send, sendAll, until } from "../support/index.ts";
import { secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";
import { ask, WITH_GATEWAY } from "./api.ts";

const ODD_IMO = 'a"b\\c';
const read = (file) => readFileSync(file, "utf8");
const rules = parse(read("deploy/prometheus/alerts.yml")).groups.flatMap(({ rules }) => rules);
const queries = JSON.parse(read("deploy/grafana/fairlead.json")).panels.flatMap(({ targets = [] }) => targets);
const namesIn = (text) => [...new Set(text.match(/\bfairlead_\w+/g))];

const mesh = useMesh();
let central: Site;
let text: string;
const scrape = async () => (await ask(central.url("gateway"), "GET", "/metrics")).text;

/** The value of the first sample of this name whose labels include these. */
function sampleOf(scraped, name, ...labels) {
  const fits = (line) => line.startsWith(`fairlead_${name}{`) && labels.every((label) => line.includes(label));
  const line = scraped.split("\n").find(fits);
  return line && Number(line.split(" ").at(-1));
}

beforeAll(async () => {
  const adapters = ["office", "reports"];
  central = await secureSite(mesh, "central", { processes: WITH_GATEWAY, adapters, vessels: [ODD_IMO] });
  const vessel = await secureSite(mesh, "vessel:1", { above: central, processes: ["registry", "router"], adapters });
  await Promise.all([central.knows(...adapters), vessel.knows(...adapters)]);
  await central.router.call.updateLink({ site: `vessel:${ODD_IMO}`, dailyBudgetBytes: 5000n });
  await sendAll(vessel, "office", "central/reports", ["1", "2", "3"]);
  await sendAll(central, "office", `vessel:${ODD_IMO}/reports`, ["4", "5"]);
  await send(central, "office", "central/nobody", "6");
  await receive(central, "reports", 1);
  text = await until(async () => {
    const scraped = await scrape();
    const settled =
      sampleOf(scraped, "ledger_entries", "BAD_APP") === 1 && sampleOf(scraped, "inbox_depth", "reports") === 2;
    return settled && sampleOf(scraped, "link_remote_backlog_messages") !== undefined && scraped;
  });
});

describe("/metrics", () => {
  it.each([
    ["messages_accepted_total", [], 3],
    ["messages_failed_total", ['cause="BAD_APP"'], 1],
    ["messages_failed_total", ['cause="EXPIRED"'], 0],
    ["inbox_acknowledged_total", ['adapter="reports"', 'inbox="direct"', 'site="central"'], 1],
    ["inbox_wait_seconds_bucket", ['le="+Inf"'], 1],
    ["link_received_messages_total", ['link="vessel:1"'], 3],
    ["link_state", ['link="vessel:1"', 'state="up"'], 1],
    ["link_backlog_messages", [`link=${JSON.stringify(`vessel:${ODD_IMO}`)}`], 2],
    ["breaker_open", ['process="router"', 'breaker="registry"'], 0],
  ])("has %s %j at %d", (name, labels, value) => {
    expect(sampleOf(text, name, ...labels)).toBe(value);
  });

  it("gives the certificate's expiry in seconds since 1970", () => {
    const daysLeft = (sampleOf(text, "certificate_expiry_timestamp_seconds") - Date.now() / 1000) / 86_400;
    expect(daysLeft).toBeCloseTo(365, 0);
  });

  it("has samples of every metric that the dashboard and the alerts name", () => {
    const named = namesIn([...queries, ...rules].map(({ expr }) => expr).join(" "));
    expect(named.length).toBeGreaterThan(25);
    // These have samples only while something is wrong or waiting.
    const occasional = ["fairlead_alarms", "fairlead_link_drain_seconds"];
    const exists = (name) => text.includes(occasional.includes(name) ? `# TYPE ${name} ` : `\n${name}{`);
    expect(named.filter((name) => !exists(name))).toEqual([]);
  });

  it("is documented, metric by metric", () => {
    const documented = namesIn(read("docs/monitoring.md").split("## Metrics")[1].split("\n## ")[0]);
    expect(documented.sort()).toEqual(FAMILIES.map(({ name }) => name).sort());
  });

  it("keeps the others' samples while a process is down", async () => {
    await central.kill("feedback");
    const without = await scrape();
    expect(sampleOf(without, "process_up", "feedback")).toBe(0);
    expect(sampleOf(without, "ledger_entries")).toBeUndefined();
    expect(sampleOf(without, "inbox_depth", "reports")).toBe(2);
  });
});

it("has one entry in the runbook for each alert, which the alert points to", () => {
  expect(read("docs/runbook.md").match(/(?<=^### )Fairlead\w+$/gm)).toEqual(rules.map(({ alert }) => alert));
  for (const { alert, annotations } of rules)
    expect(annotations.runbook).toBe(`docs/runbook.md#${alert.toLowerCase()}`);
});

describe.skipIf(!needs("promtool", "apt-get install prometheus"))("promtool", () => {
  const promtool = (args, input?) => execFileSync("promtool", args, { input, encoding: "utf8" });

  it("passes the alerts' tests, in which each alert fires", () => {
    expect(promtool(["check", "config", "deploy/prometheus/prometheus.yml"])).toContain("SUCCESS");
    expect(promtool(["test", "rules", "deploy/prometheus/alerts.test.yml"])).toContain("SUCCESS");
    const checks = parse(read("deploy/prometheus/alerts.test.yml")).tests.flatMap((test) => test.alert_rule_test);
    const fired = checks.filter((check) => check.exp_alerts).map(({ alertname }) => alertname);
    expect(new Set(fired)).toEqual(new Set(rules.map(({ alert }) => alert)));
  });

  it("finds nothing wrong with a real scrape", () => {
    expect(spawnSync("promtool", ["check", "metrics"], { input: text, encoding: "utf8" })).toMatchObject({
      status: 0,
      stderr: "",
    });
  });

  it("parses the dashboard's queries", () => {
    const file = join(mesh.folder, "queries.json");
    const asRules = queries.map(({ expr }, index) => ({
      record: `q${index}`,
      expr: expr.replaceAll("$__rate_interval", "1m"),
    }));
    writeFileSync(file, JSON.stringify({ groups: [{ name: "dashboard", rules: asRules }] }));
    expect(promtool(["check", "rules", file])).toContain(`${queries.length} rules found`);
  });
});

describe.skipIf(!needs("systemd-analyze", "apt-get install systemd"))("the systemd unit", () => {
  it("is accepted without a remark, and sets only variables that exist", () => {
    const { status, stderr } = spawnSync("systemd-analyze", ["verify", "deploy/systemd/fairlead.service"], {
      encoding: "utf8",
    });
    expect([status, stderr.split("\n").filter((line) => line.includes("fairlead"))]).toEqual([0, []]);
    const variables = `${read("deploy/systemd/fairlead.service")}${read("deploy/systemd/fairlead.env")}`.match(
      /FAIRLEAD_\w+/g,
    );
    expect(Object.keys(SETTINGS).map(variableOf)).toEqual(expect.arrayContaining(variables));
  });
});
