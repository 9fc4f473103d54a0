import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, it } from "vitest";
import { type Site, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const VESSELS = "config/drex-central/vessels";
const mesh = useMesh();
let central: Site;
let cloud: Site;

beforeAll(async () => {
  [central, cloud] = await Promise.all(
    ["central", "cloud"].map((name) => mesh.site(name, { processes: ["registry"] })),
  );
});

const jsonOf = (site, file) => JSON.parse(readFileSync(join(site.root, file), "utf8"));

it("writes an adapter as the file that a person would, and guards changes with its etag", async () => {
  const { putAdapter, getAdapter, deleteAdapter } = central.registry.call;
  const config = { name: "reports", direct: { enable: true }, limits: { maxAttempts: 2 } };
  const { adapter, created } = await putAdapter({ config, createOnly: true });
  expect([created, adapter.file]).toEqual([true, "config/drex-shared/adapters/reports.json"]);
  expect(jsonOf(central, adapter.file)).toEqual({
    Name: "reports",
    Direct: { Enable: true, EnableFeedback: false },
    Limits: { MaxAttempts: 2 },
  });
  await expect(putAdapter({ config, createOnly: true })).rejects.toMatchObject({ code: "ALREADY_EXISTS" });

  central.writeAdapter({ Name: "reports", Ver: "edited by hand" });
  const stale = { code: "FAILED_PRECONDITION", reason: "ETAG_MISMATCH" };
  await expect(putAdapter({ config, ifMatch: adapter.etag })).rejects.toMatchObject(stale);
  await expect(deleteAdapter({ name: "reports", ifMatch: adapter.etag })).rejects.toMatchObject(stale);
  const { etag } = (await getAdapter({ name: "reports" })).adapter;
  expect(await putAdapter({ config, ifMatch: etag })).toMatchObject({ created: false, adapter });

  await deleteAdapter({ name: "reports", ifMatch: "*" });
  await expect(getAdapter({ name: "reports" })).rejects.toMatchObject({ code: "NOT_FOUND" });
  await expect(putAdapter({ config, ifMatch: "*" })).rejects.toMatchObject(stale);
  expect(readdirSync(join(central.root, adapter.file, ".."))).toEqual([]);
  await central.logged("delete-adapter");
});

it.each([
  [undefined, "config", "missing"],
  [{ name: "../x" }, "config.name", "illegal chars in name"],
  [{ name: "a", broadcast: { enable: true } }, "config.broadcast.topics", "without a topic"],
  [{ name: "a", limits: { messagesPerSecond: Number.NaN } }, "config.limits.messages_per_second", "not a number"],
  [{ name: "a", ver: "v".repeat(1_000_001) }, "config", "over the limit"],
])("refuses a bad adapter by its field (%#)", async (config, field, phrase) => {
  const refusal = { code: "INVALID_ARGUMENT", field, message: expect.stringContaining(phrase) };
  await expect(central.registry.call.putAdapter({ config })).rejects.toMatchObject(refusal);
});

it("keeps every vessel id inside its folder and apart, and pages through them", async () => {
  const { putVessel, listVessels, deleteVessel } = central.registry.call;
  const imos = ["../x", "CON", "Ship", "a\nb", "con", "ship", "船"];
  for (const imo of imos) await putVessel({ config: { imo, name: `MV ${imo}` } });
  const files = readdirSync(join(central.root, VESSELS));
  expect(files.map((file) => jsonOf(central, `${VESSELS}/${file}`).Imo).sort()).toEqual(imos);
  expect(new Set(files.map((file) => file.toLowerCase())).size).toBe(imos.length);
  expect((await central.logged('vessel "a\\nb" is registered')).msg).not.toContain("\n");

  const pages = [await listVessels({ pageSize: 4 })];
  pages.push(await listVessels({ pageSize: 4, pageToken: pages[0].nextPageToken }));
  expect(pages.flatMap(({ vessels }) => vessels.map(({ config }) => config.imo))).toEqual(imos);
  expect(pages[1].nextPageToken).toBe("");
  expect((await listVessels({ contains: "mv SH" })).vessels).toHaveLength(2);
  await expect(listVessels({ pageToken: "?" })).rejects.toMatchObject({ field: "page_token" });
  for (const imo of imos) await deleteVessel({ imo });
  expect(readdirSync(join(central.root, VESSELS))).toEqual([]);
});

it("replaces the file in force whatever its name, spares a broken namesake, and deletes duplicates too", async () => {
  const { putVessel, deleteVessel, listProblems } = central.registry.call;
  central.write(`${VESSELS}/Nordic Star.JSON`, { Imo: 7 });
  central.write(`${VESSELS}/spare.json`, { Imo: 7 });
  central.write(`${VESSELS}/8.json`, "half writ");
  await until(async () => (await listProblems({})).problems.length === 2);
  expect((await putVessel({ config: { imo: "7" } })).vessel.file).toBe(`${VESSELS}/Nordic Star.JSON`);
  await putVessel({ config: { imo: "8" } });
  for (const imo of ["7", "8"]) await deleteVessel({ imo });
  expect(readdirSync(join(central.root, VESSELS))).toEqual(["8.json"]);
  expect(readFileSync(join(central.root, VESSELS, "8.json"), "utf8")).toBe("half writ");
});

it("has tenants and namespace:appName at the cloud alone, and vessels at Central alone", async () => {
  const config = { name: "acme:billingApp", tenants: ["acme"] };
  const { adapter } = await cloud.registry.call.putAdapter({ config });
  expect(adapter.file).toMatch(/\/acme-billingapp-\w{8}\.json$/);
  await expect(central.registry.call.putAdapter({ config })).rejects.toThrow("for the cloud alone");
  const { tenant } = await cloud.registry.call.putTenant({ config: { id: "acme", link: { dailyBudgetBytes: 5n } } });
  expect(jsonOf(cloud, tenant.file)).toEqual({ Id: "acme", Link: { DailyBudgetBytes: 5 } });
  await expect(central.registry.call.putTenant({ config: { id: "acme" } })).rejects.toThrow("registered at cloud");
  await expect(cloud.registry.call.putVessel({ config: { imo: "1" } })).rejects.toThrow("registered at central");
});
