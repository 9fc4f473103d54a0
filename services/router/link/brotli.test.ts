import { expect, it } from "vitest";
import { BrotliCodec } from "./brotli.ts";

it("keeps only as many encoders as there is room for, and every frame still inflates", async () => {
  const room = { left: 1 };
  const [first, second] = [new BrotliCodec(16, room), new BrotliCodec(16, room)];
  const readers = new Map([first, second].map((codec) => [codec, new BrotliCodec(16)]));
  const restarts = async (codec) => {
    const { data, restart } = await codec.compress(Buffer.from("a frame"));
    expect(String(await readers.get(codec).inflate(data, restart))).toBe("a frame");
    return restart;
  };
  expect([await restarts(first), await restarts(second)]).toEqual([true, true]);
  expect([await restarts(first), await restarts(second)]).toEqual([false, true]);
  first.close();
  first.close();
  expect([await restarts(second), await restarts(second)]).toEqual([true, false]);
  second.close();
  expect(room.left).toBe(1);
});

it("trades bytes for time only before a large frame, and goes back at once", async () => {
  const [writer, reader] = [new BrotliCodec(18), new BrotliCodec(18)];
  const restarts = [];
  for (const [size, quick] of [
    [9, false],
    [9, true],
    [200_000, true],
    [9, true],
    [9, false],
    [9, false],
  ]) {
    const frame = Buffer.alloc(size, "frame");
    const { data, restart } = await writer.compress(frame, quick);
    expect(frame.equals(await reader.inflate(data, restart))).toBe(true);
    restarts.push(restart);
  }
  expect(restarts).toEqual([true, false, true, false, true, false]);
});
