import { cpSync, existsSync, readdirSync, readFileSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import Sqlite from "better-sqlite3";
import { beforeAll, describe, expect, it } from "vitest";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { PAGE_BYTES } from "../../lib/sqlite/database.ts";
import { copiesOf } from "../../lib/sqlite/set-aside.ts";
import { MIB } from "../../lib/units.ts";
import { alarm, crossed, LEAN, offline } from "../link/helpers.ts";
import { flipBit, flipIn, zero } from "../support/damage.ts";
import { failureOf } from "../support/failures.ts";
import { drain, receive, runCli, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
const storeOf = (site) => join(site.root, "data/router.db");

describe("a vessel whose store is damaged while it holds a backlog", () => {
  const BACKLOG = telemetry(3000).map((line, n) => `<${n}> ${line}`);
  let central: Site;
  let vessel: Site;

  beforeAll(async () => {
    ({ central, vessel } = await mesh.pair({ processes: LEAN, adapters: ["office"] }, { adapters: ["sensors"] }));
  });

  async function storeBacklog() {
    await offline(vessel);
    // Damage to the list of free pages brings back what they held, which would be an earlier test's backlog.
    await vessel.stop("router");
    new Sqlite(storeOf(vessel)).exec("VACUUM").close();
    await vessel.start("router");
    const ids = [];
    for (let at = 0; at < BACKLOG.length; at += 500) {
      ids.push(...(await sendAll(vessel, "sensors", "central/office", BACKLOG.slice(at, at + 500))));
    }
    return ids;
  }

  /** Starts the Router, and gives what it delivered of the backlog: in order, once, unaltered, and before new work. */
  async function survivors() {
    vessel.relay.restore();
    await vessel.start("router");
    await until(async () => (await vessel.status()).store.delayed === 0n);
    await sendAll(vessel, "sensors", "central/office", ["new"]);
    const arrived = await crossed(vessel, central, "office");
    expect(arrived.pop()).toBe("new");
    const kept = new Set(arrived);
    expect(arrived).toEqual(BACKLOG.filter((body) => kept.has(body)));
    return arrived;
  }

  it("never delivers a body with a flipped bit, to a link or to a consumer, and tells its sender", async () => {
    const ids = await storeBacklog();
    const asks = { requestFeedback: true };
    const large = await send(vessel, "sensors", "vessel:1/sensors", "for the crew".padEnd(100_000), asks);
    await vessel.stop("router");
    for (const text of ["<2000>", "for the crew"]) flipIn(storeOf(vessel), text);
    expect(await survivors()).toEqual(BACKLOG.toSpliced(2000, 1));
    expect(await drain(vessel, "sensors")).toEqual([]);
    for (const id of [ids[2000], large]) expect(await failureOf(vessel, id)).toMatchObject({ bodyLost: true });
    expect((await receive(vessel, "sensors", 1, { inbox: "feedback" }))[0].notice.originalId).toBe(large);
    await alarm(vessel, "store-damaged");
  });

  it("keeps what lies before a cut, says how much is lost, and Central logs the reset", async () => {
    await storeBacklog();
    await vessel.stop("router");
    truncateSync(storeOf(vessel), Math.floor(statSync(storeOf(vessel)).size * 0.7));
    const { length } = await survivors();
    expect(length).toBeGreaterThan(BACKLOG.length / 2);
    const { detail } = await alarm(vessel, "store-damaged");
    expect(detail).toContain(`${length} messages are kept`);
    expect(detail).toContain(copiesOf(storeOf(vessel))[0]);
    await vessel.logged(`${length} messages are kept`);
    await central.logged("the link is reset");
  });

  it("loses nothing with the start of the file, which holds the list of its queues", async () => {
    await storeBacklog();
    await send(vessel, "sensors", "central/office", "next year", { delayMs: 300n * 86_400_000n });
    await vessel.stop("router");
    zero(storeOf(vessel), 0, 5 * PAGE_BYTES);
    await vessel.start("router");
    await until(async () => (await vessel.status()).store.delayed === 1n);
    vessel.relay.restore();
    expect(await crossed(vessel, central, "office")).toEqual(BACKLOG);
  });

  it("starts empty from a file of zeros, and still says so after a restart", async () => {
    await vessel.stop("router");
    zero(storeOf(vessel));
    expect(await survivors()).toEqual([]);
    await vessel.restart("router");
    expect((await alarm(vessel, "store-damaged")).detail).toContain("0 messages are kept");
  });

  it("keeps the later commits of a log that is damaged after kill -9", async () => {
    await offline(vessel);
    // Less than makes the Router empty its log into the file.
    for (const at of [0, 20, 40]) await sendAll(vessel, "sensors", "central/office", BACKLOG.slice(at, at + 20));
    await vessel.kill("router");
    flipIn(`${storeOf(vessel)}-wal`, "<7>");
    expect(await survivors()).toEqual(BACKLOG.slice(0, 60).toSpliced(7, 1));
    expect(copiesOf(storeOf(vessel))).toHaveLength(3);
  });
});

describe("a store too large to be read through at each start", () => {
  const bodies = Array.from({ length: 2000 }, (_, n) => `<${n}>`.padEnd(200));
  const whole = join(mesh.folder, "large.db");
  let site: Site;

  beforeAll(async () => {
    site = await mesh.site("central", { processes: LEAN, adapters: ["app", "archive"] });
    await sendAll(site, "app", "central/app", bodies);
    for (let n = 0; n < 5; n++) await send(site, "app", "central/archive", Buffer.alloc(14 * MIB, n));
    await site.stop("router");
    cpSync(storeOf(site), whole);
  });

  /** The place in the file of the row that holds a body: its page, and the last byte of its key. */
  function rowOf(file, body) {
    const bytes = readFileSync(file);
    const at = bytes.indexOf(body);
    const page = at - (at % PAGE_BYTES);
    const cells = Array.from({ length: bytes.readUInt16BE(page + 3) }, (_, n) => bytes.readUInt16BE(page + 8 + 2 * n));
    return { page, key: page + Math.max(...cells.filter((cell) => page + cell < at)) + 8 };
  }

  it.each([
    ["a page of zeros", (file, { page }) => zero(file, page, page + PAGE_BYTES), 30],
    ["a row whose key has changed", (file, { key }) => flipBit(file, key - 1, 5), 0],
    ["a row whose key puts it in another queue", (file, { key }) => flipBit(file, key - 6, 6), 0],
  ])("stops when it meets %s, and is repaired at its next start", async (_what, damage, mostLost) => {
    await site.stop("router");
    cpSync(whole, storeOf(site));
    damage(storeOf(site), rowOf(storeOf(site), "<1500>"));
    site.logs.length = 0;
    await site.start("router");
    const got = new Set();
    const takeSome = async () => {
      const { consumerId, deliveries } = await site.router.call.fetch({ adapter: "app", limit: 100 });
      for (const { message } of deliveries) got.add(textOf(message));
      const settlements = [{ tags: deliveries.map(({ tag }) => tag), outcome: Outcome.ACK }];
      if (deliveries.length > 0) await site.router.call.settle({ consumerId, settlements });
      await site.status();
    };
    await until(async () => existsSync(`${storeOf(site)}.needs-repair`) || void (await takeSome()), { everyMs: 1 });
    await site.logged("repairs it when it starts again");
    await site.restart("router");
    for (const message of await drain(site, "app")) got.add(textOf(message));
    expect([...got]).toEqual(bodies.filter((body) => got.has(body)));
    expect(bodies.length - got.size).toBeLessThanOrEqual(mostLost);
    expect(Buffer.alloc(14 * MIB, 0).equals((await receive(site, "archive"))[0].body)).toBe(true);
  });
});

it("a supervised site starts and carries messages when every store has the same damage", async () => {
  const site = await mesh.site("central", { processes: ["up"], adapters: ["app"] });
  await send(site, "app", "central/app", "waiting");
  const failed = await failureOf(site, await send(site, "app", "central/nobody", "failed"));
  await site.stop();
  const stores = ["router.db", "ledger.db", "registry.db"].map((name) => join(site.root, "data", name));
  // SQLite reads this as a table with another column, and not as damage.
  for (const [index, column] of ["replaces INTEGER", "bodyBytes INTEGER", "etag TEXT"].entries()) {
    flipIn(stores[index], column);
  }
  await site.start();
  await until(() =>
    site.feedback.call.replayFailures({ filter: { ids: [failed.id] }, target: { site: "central", adapter: "app" } }),
  );
  expect((await receive(site, "app", 2)).map(textOf)).toEqual(["waiting", "failed"]);
  expect(stores.map((file) => copiesOf(file).length)).toEqual([1, 1, 1]);
  await site.kill();
});

describe("a Router refuses to start, and changes nothing,", () => {
  let site: Site;
  const contents = () => {
    const names = readdirSync(join(site.root, "data")).filter((name) => name.startsWith("router.db"));
    return names.map((name) => [name, crc32(readFileSync(join(site.root, "data", name)))]);
  };

  beforeAll(async () => {
    site = await mesh.site("central", { processes: LEAN, adapters: ["app"] });
    await send(site, "app", "central/app", "waiting");
  });

  it("on a folder that another Router is using", async () => {
    const second = await runCli(["router", ...site.flags, "--port", String(site.port + 2)]);
    expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining("another Router is using") });
    expect(copiesOf(storeOf(site))).toEqual([]);
    await send(site, "app", "central/app", "still served");
  });

  it("on a store in a newer format", async () => {
    await site.stop("router");
    flipBit(storeOf(site), 63, 1);
    const before = contents();
    await expect(site.start("router")).rejects.toThrow(/has format 3.*run a newer Fairlead/);
    expect(contents()).toEqual(before);
    await site.kill("router");
    flipBit(storeOf(site), 63, 1);
    await site.start("router");
    expect((await receive(site, "app", 2)).map(textOf)).toEqual(["waiting", "still served"]);
  });
});
