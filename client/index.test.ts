import { execFileSync } from "node:child_process";
import { expect, it } from "vitest";
import * as sdk from "./index.ts";

it("exports what the manual names, and no more", () => {
  expect(Object.keys(sdk).sort().join(" ")).toBe(
    "DeliveryError FairleadError MemoryMesh PermanentError RemoteError RetryableError " +
      "amqp bytes connect grpc idempotent json protobuf saga text",
  );
});

it("loads neither SQLite, the services nor amqplib", () => {
  const loaded = execFileSync(process.execPath, ["--input-type=module", "--eval", LIST_LOADED], { encoding: "utf8" });
  expect(loaded).toContain("/dist/client/client.js");
  expect(loaded.match(/.*(sqlite|\/dist\/(services|cli)\/|amqplib).*/g)).toBeNull();
});

const LIST_LOADED = `
  const session = new (await import("node:inspector")).Session();
  session.connect();
  await import("fairlead");
  session.on("Debugger.scriptParsed", ({ params }) => console.log(params.url));
  session.post("Debugger.enable");
`;
