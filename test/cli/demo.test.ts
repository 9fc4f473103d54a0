import { existsSync } from "node:fs";
import { expect, it } from "vitest";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { claimPorts, listen, runCli, until } from "../support/index.ts";

// The demo passes over a claimed block as busy, and claims the next free ones as the tests do.
async function busyPort(onTestFinished) {
  const { port, release } = await claimPorts();
  onTestFinished(release);
  return String(port);
}

it.concurrent("--once carries a file's lines through a cut, and prints the counts", async ({ onTestFinished }) => {
  const input = [...telemetry(300), "twice", "twice"].join("\r\n");
  const port = await busyPort(onTestFinished);
  const { code, stdout, stderr } = await runCli(["demo", "--once", "--replay", "-", "--port", port], { input });
  expect(stdout).toMatch(/^sent: 302\ndelivered: 302\nlost: 0\nrepeated: 0\nin order: yes\nwire bytes per message: \d/);
  expect(stderr).toMatch(/are in use.*link down.*link up.*BAD_APP/s);
  expect(code).toBe(0);
});

it.concurrent("under npm start, looks for FILE where the command was typed", async () => {
  const env = { npm_lifecycle_event: "start", INIT_CWD: "/elsewhere" };
  const { code, stderr } = await runCli(["demo", "--once", "--replay", "absent.txt"], { env });
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('"/elsewhere/absent.txt"') });
});

it.concurrent("keeps running, prints commands that work, and leaves nothing behind", async ({ onTestFinished }) => {
  const demo = runCli(["demo", "--replay", "-", "--port", await busyPort(onTestFinished)], { input: "one line" });
  onTestFinished(() => void demo.process.kill());
  const folder = await until(() => /log are in (.*)\. Ctrl-C/.exec(demo.soFar().stdout)?.[1], { timeoutMs: 90_000 });
  const printed = (command: string) => {
    const [line] = new RegExp(`(?<=main\\.js"? )${command} .*`).exec(demo.soFar().stdout);
    return line.match(/"[^"]*"|\S+/g).map((word) => word.replaceAll('"', ""));
  };
  await runCli(printed("send"));
  expect((await runCli(printed("receive"))).stdout).toBe("Hello from the ship\n");
  const [, address, port] = /console is at (\S+:(\d+)\/)/.exec(demo.soFar().stdout);
  expect((await fetch(address)).status).toBe(200);
  demo.process.kill("SIGINT");
  expect((await demo).code).toBe(0);
  expect(existsSync(folder)).toBe(false);
  expect((await listen(Number(port)))?.close()).toBeDefined();
});
