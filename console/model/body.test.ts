import { expect, it } from "vitest";
import { editedBody, hexDump, textOf } from "./body.ts";

it("reads as text only what an editor would give back", () => {
  expect(textOf(Buffer.from("\uFEFFÆgir\t\r\n"))).toBe("\uFEFFÆgir\t\r\n");
  expect(textOf(Buffer.from([0x41, 0xff]))).toBeUndefined();
  expect(textOf(Buffer.from("a\0b"))).toBeUndefined();
});

it("keeps a body's line ends through an edit", () => {
  expect(String(Buffer.from(editedBody("a\r\nb\r\n", "a\nc\n")))).toBe("a\r\nc\r\n");
  expect(String(Buffer.from(editedBody("a\nb\n", "a\nc\n")))).toBe("a\nc\n");
});

it("dumps bytes beside their letters", () => {
  expect(hexDump(Buffer.from("0123456789abcdef\0A")).split("\n")[1]).toMatch(/^0010 {2}00 41 +\.A$/);
});
