import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, beforeEach, describe, expect, it } from "vitest";
import { Area, Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { failureOf } from "../support/failures.ts";
import { drain, publishAll, receive, runCli, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let site: Site;

beforeAll(async () => {
  const listener = (Name) => ({ Name, Broadcast: { Enable: true, Topics: ["news"] } });
  site = await mesh.site("central", { adapters: ["app", listener("one"), listener("two")] });
});

beforeEach(async () => {
  const everything = { filter: { includeReplayed: true }, all: true };
  await until(async () => !(await site.feedback.call.purgeFailures(everything)).more);
});

const numbers = (count) => Array.from({ length: count }, (_, n) => String(n));
const total = async (filter = {}) => Number((await site.feedback.call.countFailures({ filter })).total);
const replay = (request) => site.feedback.call.replayFailures(request);
const failures = (...args) => site.cli(["failures", ...args]);

async function fail(to, body, fields = {}) {
  return failureOf(site, await send(site, "app", to, body, fields));
}

it("records every failure once, and gives one notice each, while Feedback is killed again and again", async () => {
  await site.kill("feedback");
  const ids = await sendAll(site, "app", "central/nobody", numbers(2500), { requestFeedback: true });
  expect((await site.status()).store.failuresWaiting).toBe(2500n);
  for (const atLeast of [1, 1001]) {
    await site.start("feedback");
    await until(async () => (await total()) >= atLeast, { everyMs: 1 });
    await site.kill("feedback");
  }
  await site.start("feedback");
  await until(async () => (await site.status()).store.failuresWaiting === 0n);
  expect(await total()).toBe(2500);
  expect((await drain(site, "app", { inbox: "feedback" })).map(({ notice }) => notice.originalId)).toEqual(ids);
});

describe("a replay", () => {
  it("delivers in order and once, under the first ids, though it is cut short, restarted and run twice at once", async () => {
    const ids = await sendAll(site, "app", "central/late", numbers(1200), { ttlMs: 600_000n });
    await expect.poll(total).toBe(1200);
    await site.register("late");
    const { files } = await site.feedback.stubs(ProcessService).backup({ name: "before" });
    expect(await replay({})).toMatchObject({ replayed: 500, nextPageToken: expect.stringMatching(/./) });
    // As if Feedback had died after the Router took them, and before it had marked them.
    await site.stop("feedback");
    copyFileSync(join(site.root, files[0]), join(site.root, "data/ledger.db"));
    await site.start("feedback");
    const runs = await Promise.all([1, 2].map(() => failures("replay", "--all", "--json")));
    expect(runs.reduce((sum, { stdout }) => sum + JSON.parse(stdout).replayed, 0)).toBe(1200);
    const got = await drain(site, "late");
    expect(got.map(({ id, ttlMs, source }) => [id, ttlMs, source.adapter])).toEqual(
      ids.map((id) => [id, undefined, "app"]),
    );
    expect([await total(), await total({ includeReplayed: true })]).toEqual([0, 1200]);
  });

  it("ends although what it replays fails again, as a new failure of the same message", async () => {
    const [id] = await sendAll(site, "app", "central/nobody", numbers(501));
    await expect.poll(total).toBe(501);
    const { nextPageToken } = await replay({});
    await expect.poll(() => total({ includeReplayed: true })).toBe(1001);
    expect(await replay({ pageToken: nextPageToken })).toMatchObject({ replayed: 1, nextPageToken: "" });
    await expect.poll(total).toBe(501);
    expect(await total({ message: id, includeReplayed: true })).toBe(2);
  });

  it("of a broadcast fills only the inbox that missed it", async () => {
    const [id] = await publishAll(site, [
      { source: { adapter: "app" }, broadcast: { topic: "news", central: Area.LOCAL } },
    ]);
    await receive(site, "one", 1, { inbox: "broadcast" });
    await receive(site, "two", 1, { inbox: "broadcast", outcome: Outcome.REJECT });
    await failureOf(site, id);
    await replay({ filter: { target: "central/two" } });
    const copies = await Promise.all(["one", "two"].map((name) => drain(site, name, { inbox: "broadcast" })));
    expect(copies.map((each) => each.map((message) => message.id))).toEqual([[], [id]]);
  });

  it("carries a body of several pieces whole", async () => {
    const body = Buffer.alloc(5_000_000, "0123456789a");
    const { id } = await fail("central/nobody", body);
    await replay({ filter: { ids: [id] }, target: { site: "central", adapter: "one" } });
    expect((await drain(site, "one")).map((message) => body.equals(message.body))).toEqual([true]);
  });
});

it.each([
  ["listFailures", { pageToken: "x" }, "page_token"],
  ["listFailures", { filter: { source: "app" } }, "filter.source"],
  ["countFailures", { filter: { cause: 99 } }, "filter.cause"],
  ["countFailures", { filter: { since: { nanos: -1 } } }, "filter.since"],
  ["replayFailures", { body: Buffer.alloc(0) }, "body"],
  ["replayFailures", { target: { site: "central", adapter: "Bad" } }, "target.adapter"],
  ["purgeFailures", { filter: { includeReplayed: true } }, "all"],
])("%s refuses a bad request (%#)", async (method, request, field) => {
  await expect(site.feedback.call[method](request)).rejects.toMatchObject({ code: "INVALID_ARGUMENT", field });
});

it("lists, counts, shows, mends and purges from the command line", async () => {
  const bad = await fail("central/nobody", "line 1\n\x1b[2J", { headers: { voyage: "12" } });
  const lost = await fail("vessel:404/app", Buffer.from([0xff, 0]));
  const [listed, json, counts, shown, bytes, unknown, unasked, undated] = await Promise.all([
    failures("list"),
    failures("list", "--json", "--cause", "bad_site", "--since", "1h", "--target", "vessel:404"),
    failures("count", "--json"),
    failures("show", bad.id),
    failures("show", lost.id, "--body"),
    failures("replay", bad.id, "mistyped"),
    failures("purge"),
    failures("purge", "--yes", "--until", "2026-02-30"),
  ]);
  expect(
    listed.stdout
      .trim()
      .split("\n")
      .map((line) => line.split(" ")[0]),
  ).toEqual(["ID", lost.id, bad.id]);
  expect(JSON.parse(json.stdout)).toMatchObject({ id: lost.id, cause: "BAD_SITE", message: { source: "central/app" } });
  expect(JSON.parse(counts.stdout)).toEqual({ total: 2, causes: { BAD_APP: 1, BAD_SITE: 1 } });
  expect(shown.stdout).toMatch(/cause +BAD_APP\n.*header voyage +12\n.*line 1\n\\u001b\[2J\n$/s);
  expect([...bytes.bytes]).toEqual([0xff, 0]);
  expect([unknown.code, unasked.code, undated.code, await total()]).toEqual([1, 2, 2, 2]);

  const [mended, purged] = await Promise.all([
    failures("replay", bad.id, "--to", "central/one", "--body", "mended"),
    failures("purge", "--cause", "BAD_SITE", "--yes"),
  ]);
  expect([mended.stdout, purged.stdout]).toEqual(["replayed 1 message\n", "purged 1 failure\n"]);
  expect((await drain(site, "one")).map((message) => [textOf(message), message.headers.voyage])).toEqual([
    ["mended", "12"],
  ]);
  expect(await total({ cause: Cause.BAD_SITE, includeReplayed: true })).toBe(0);
  await site.logged("purge-failures");
});

it("refuses a second Feedback process on the same folder", async () => {
  expect(await runCli(["feedback", ...site.flags])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("another Feedback process"),
  });
});

it("starts on a damaged ledger, which it sets aside", async () => {
  await site.stop("feedback");
  writeFileSync(join(site.root, "data/ledger.db"), "not a database".repeat(1000));
  await site.start("feedback");
  expect((await fail("central/nobody", "")).cause).toBe(Cause.BAD_APP);
  expect(readdirSync(join(site.root, "data")).filter((name) => name.startsWith("ledger.db.damaged"))).toHaveLength(1);
});
