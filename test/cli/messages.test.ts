import { randomBytes } from "node:crypto";
import { beforeAll, describe, expect, it } from "vitest";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { drain, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let site: Site;

// Each test has an adapter of its own, so that they can run together.
const ADAPTERS = [
  ...["fields", "bytes", "windows", "large", "again", "live", "few", "pipe", "rejects", "restart"],
  { Name: "listener", Broadcast: { Enable: true, Topics: ["engine.#"] } },
  { Name: "slow", Limits: { MessagesPerSecond: 200, Burst: 20 } },
  { Name: "printer", Capabilities: ["print"] },
];

beforeAll(async () => {
  site = await mesh.site("central", { adapters: ADAPTERS, settings: { maxBody: "64KiB" } });
});

const toSelf = (name: string) => ["send", "--from", name, "--to", `central/${name}`];
const json = async (...args: string[]) =>
  JSON.parse((await site.cli(["receive", "--count", "1", "--json", ...args])).stdout);

describe.concurrent("send and receive", () => {
  it("carry every field, and escape what could drive a terminal", async () => {
    const flags = "--priority high --scope instream --ttl 1h --correlation-id c1 --header k=v=w --order-key o".split(
      " ",
    );
    const sent = await site.cli([...toSelf("fields"), ...flags, "a\u009b\x1b[2Jb"]);
    const { stdout } = await site.cli(["receive", "--as", "fields", "--count", "1", "--json"]);
    expect(stdout.trimEnd()).not.toMatch(/\p{Cc}/u);
    expect(JSON.parse(stdout)).toMatchObject({
      id: sent.stdout.trim(),
      source: "central/fields",
      headers: { k: "v=w" },
      text: "a\u009b\x1b[2Jb",
      priority: "high",
      scope: "IN_STREAM",
      correlationId: "c1",
      orderKey: "o",
      ttlMs: expect.closeTo(3_600_000, -6),
    });
  });

  it("carry a file's exact bytes", async () => {
    const body = Buffer.concat([Buffer.from("fffe0d0a", "hex"), randomBytes(5000)]);
    await site.cli([...toSelf("bytes"), "--file", "-"], { input: body });
    await send(site, "bytes", "central/bytes", body);
    expect((await json("--as", "bytes")).base64).toBe(body.toString("base64"));
    const { bytes } = await site.cli(["receive", "--as", "bytes", "--count", "1"]);
    expect(bytes.equals(Buffer.concat([body, Buffer.from("\n")]))).toBe(true);
  });

  it("read lines as Windows saves them", async () => {
    const file = site.write("lines.txt", Buffer.from("\ufeffÅ\r\n\r\nb\r\n", "utf16le"));
    expect(await site.cli([...toSelf("windows"), "--lines", file])).toMatchObject({ code: 0, stdout: "2 stored\n" });
    expect((await drain(site, "windows")).map(textOf)).toEqual(["Å", "b"]);
  });

  it("name a line that is too large, and send the others", async () => {
    const input = `one\n${"x".repeat(70_000)}\n${"y".repeat(20_000_000)}\nfour\n`;
    const { code, stderr } = await site.cli([...toSelf("large"), "--lines", "-"], { input });
    expect(code).toBe(1);
    expect(stderr).toMatch(/^line 2 is not sent: body: 70000 bytes .*--max-body.*\nline 3 is not sent: .*--max-body/);
    expect((await drain(site, "large")).map(textOf)).toEqual(["one", "four"]);
  });

  it("store only the new lines when run again with an idempotency key", async () => {
    const args = [...toSelf("again"), "--lines", "-", "--idempotency-key", "k"];
    await site.cli(args, { input: "a\na\n" });
    expect((await site.cli(args, { input: "a\na\nb\n" })).stdout).toBe("3 stored, of which 2 had been stored before\n");
    expect((await drain(site, "again")).map(textOf)).toEqual(["a", "a", "b"]);
  });

  it("send each line of standard input as it comes", async () => {
    const run = site.cli([...toSelf("live"), "--lines", "-"], { input: null });
    run.process.stdin.write("first\n");
    expect((await receive(site, "live")).map(textOf)).toEqual(["first"]);
    run.process.stdin.end();
    expect((await run).code).toBe(0);
  });

  it("keep to a sender's rate limit, in order", async () => {
    const lines = telemetry(150);
    expect((await site.cli([...toSelf("slow"), "--lines", "-"], { input: lines.join("\n") })).code).toBe(0);
    expect((await drain(site, "slow")).map(textOf)).toEqual(lines);
  });

  it("take no more than --count, and fail when fewer come", async () => {
    await sendAll(site, "few", "central/few", ["1", "2", "3"]);
    const args = ["receive", "--as", "few", "--count", "2", "--idle", "1s"];
    expect(await site.cli(args)).toMatchObject({ code: 0, stdout: "1\n2\n" });
    expect(await site.cli(args)).toMatchObject({ code: 1, stdout: "3\n" });
  });

  it("acknowledge nothing that could not be printed", async () => {
    const run = site.cli(["receive", "--as", "pipe"]);
    run.process.stdout.destroy();
    await send(site, "pipe", "central/pipe", "kept");
    expect(await run).toMatchObject({ code: 0, stderr: "" });
    expect((await receive(site, "pipe")).map(textOf)).toEqual(["kept"]);
  });

  it("reject a message, and show its sender the notice", async () => {
    const { stdout } = await site.cli([...toSelf("rejects"), "--feedback", "no"]);
    await site.cli(["receive", "--as", "rejects", "--count", "1", "--reject"]);
    expect(await json("--as", "rejects", "--inbox", "feedback")).toMatchObject({
      cause: "REJECTED",
      originalId: stdout.trim(),
    });
  });

  it("broadcast, and route by capability", async () => {
    await site.cli("broadcast --from listener --topic engine.alarm --central LOCAL hot".split(" "));
    expect(await json("--as", "listener", "--inbox", "broadcast")).toMatchObject({
      topic: "engine.alarm",
      text: "hot",
    });
    await site.cli("send --from listener --to central --require print page".split(" "));
    expect((await receive(site, "printer")).map(textOf)).toEqual(["page"]);
  });

  it("fail in one line for an unknown adapter or a missing file", async () => {
    const runs = [
      [...toSelf("ghost"), "hi"],
      ["receive", "--as", "ghost"],
      [...toSelf("few"), "--lines", "ghost.txt"],
    ];
    for (const { code, stderr } of await Promise.all(runs.map((args) => site.cli(args)))) {
      expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringMatching(/^fairlead: .*ghost.*\n$/) });
    }
  });
});

it("send and receive pass through kill -9 of the Router with nothing lost or repeated", async () => {
  const lines = telemetry(20_000).map((line) => `${line}\n`);
  const receiver = site.cli(["receive", "--as", "restart", "--count", String(lines.length)]);
  const sender = site.cli([...toSelf("restart"), "--lines", "-"], { input: null });
  sender.process.stdin.write(lines.slice(0, -1).join(""));
  await until(() => receiver.soFar().stdout !== "", { everyMs: 2 });
  await site.restart("router");
  sender.process.stdin.end(lines.at(-1));
  expect(await sender).toMatchObject({ code: 0, stdout: "20000 stored\n" });
  const { code, stdout } = await receiver;
  expect(code).toBe(0);
  expect(stdout === lines.join("")).toBe(true);
  expect(await drain(site, "restart")).toEqual([]);
});
