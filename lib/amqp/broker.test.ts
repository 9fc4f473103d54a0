import { once } from "node:events";
import { createServer } from "node:net";
import { expect, it, onTestFinished } from "vitest";
import { Broker } from "./broker.ts";

function method(channel, classId, methodId, fields = Buffer.alloc(0)) {
  const front = Buffer.alloc(11);
  front.writeUInt8(1, 0);
  front.writeUInt16BE(channel, 1);
  front.writeUInt32BE(4 + fields.length, 3);
  front.writeUInt16BE(classId, 7);
  front.writeUInt16BE(methodId, 9);
  return Buffer.concat([front, fields, Buffer.from([0xce])]);
}

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const START = method(0, 10, 10, hex(`0009 00000000 00000005 ${Buffer.from("PLAIN").toString("hex")} 00000000`));
/** CONNECTION_FORCED, which a node sends as it shuts down. */
const FORCED_CLOSE = method(0, 10, 50, hex("0140 00 0000 0000"));
const ANSWERS = {
  "10.11": () => method(0, 10, 30, hex("07ff 00020000 0000")),
  "10.40": () => method(0, 10, 41, hex("00")),
  "10.50": () => method(0, 10, 51),
  "20.10": (channel) => method(channel, 20, 11, hex("00000000")),
};

/** A broker that opens connections and channels. It shuts the first connection in the packet that answers `last`. */
async function brokerClosingAfter(last) {
  let connections = 0;
  const server = createServer((socket) => {
    const isFirst = ++connections === 1;
    let unread: Buffer | undefined;
    socket.on("error", () => {});
    socket.on("data", (chunk) => {
      if (unread === undefined) socket.write(START);
      unread = unread === undefined ? chunk.subarray(8) : Buffer.concat([unread, chunk]);
      while (unread.length >= 8 && unread.length >= 8 + unread.readUInt32BE(3)) {
        const asked = unread[0] === 1 ? `${unread.readUInt16BE(7)}.${unread.readUInt16BE(9)}` : "";
        const answer = ANSWERS[asked]?.(unread.readUInt16BE(1));
        if (answer) socket.write(isFirst && asked === last ? Buffer.concat([answer, FORCED_CLOSE]) : answer);
        unread = unread.subarray(8 + unread.readUInt32BE(3));
      }
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const broker = new Broker({ urls: [`amqp://127.0.0.1:${server.address().port}`], name: "test" });
  onTestFinished(async () => {
    await broker.close();
    server.close();
  });
  return broker;
}

it.each([
  ["a connection", "10.40"],
  ["a channel", "20.10"],
])("dials again if the broker shuts down just as it has opened %s", async (_what, request) => {
  const broker = await brokerClosingAfter(request);
  await expect(broker.channel()).rejects.toMatchObject({ code: "UNAVAILABLE" });
  expect(broker.connected).toBe(false);
  expect((await broker.channel()).closed.aborted).toBe(false);
});
