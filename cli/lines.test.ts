import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { readLines } from "./lines.ts";

async function read(chunks: Buffer[], encoding?: string) {
  const warnings = [];
  const lines = [];
  async function* source() {
    yield* chunks;
  }
  for await (const some of readLines(source(), { encoding, warn: (remark) => warnings.push(remark) }))
    lines.push(...some);
  return { lines, texts: lines.map(({ body }) => String(body)), warnings };
}

const LINES = ["Ålesund 5 °C", "  spaced\t", "€ 12 – ok"];
const text = (ending: string) => `${LINES[0]}${ending}${ending}${LINES[1]}${ending}${LINES[2]}`;
const utf16 = (source: string) => Buffer.from(source, "utf16le");

const FORMS = {
  "LF without a last one": Buffer.from(text("\n")),
  CRLF: Buffer.from(`${text("\r\n")}\r\n`),
  "CRLF converted twice": Buffer.from(text("\r\r\n")),
  "a byte-order mark": Buffer.from(`\ufeff${text("\r\n")}`),
  "UTF-16LE": utf16(`\ufeff${text("\r\n")}\r\n`),
  "UTF-16BE": utf16(`\ufeff${text("\r\n")}`).swap16(),
};

describe.each(Object.entries(FORMS))("a text with %s", (_name, bytes) => {
  it("gives the same lines however it is cut into chunks", async () => {
    const cuts = fc.uniqueArray(fc.integer({ min: 1, max: bytes.length - 1 }));
    const property = fc.asyncProperty(cuts, async (at) => {
      const edges = [0, ...at.sort((a, b) => a - b), bytes.length];
      const { lines, texts, warnings } = await read(
        edges.slice(1).map((end, index) => bytes.subarray(edges[index], end)),
      );
      expect({ texts, warnings }).toEqual({ texts: LINES, warnings: [] });
      expect(lines.map(({ number }) => number)).toEqual([1, 3, 4]);
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });
});

it("ends lines at CR only in a text that has no LF", async () => {
  expect((await read([Buffer.from(text("\r"))])).texts).toEqual(LINES);
  expect((await read([Buffer.from("a\rb\nc")])).texts).toEqual(["a\rb", "c"]);
});

it("recognises UTF-16 without a mark, and says so", async () => {
  const { texts, warnings } = await read([utf16(text("\r\n"))]);
  expect(texts).toEqual(LINES);
  expect(warnings).toEqual([expect.stringContaining("utf-16le")]);
});

it("passes bytes that are not UTF-8 as they are, or converts them when told their encoding", async () => {
  const bytes = Buffer.from("plain\n\xc5lesund \x80\n\xff", "latin1");
  const { lines, warnings } = await read([bytes]);
  expect(lines.map(({ body }) => body.toString("latin1"))).toEqual(["plain", "\xc5lesund \x80", "\xff"]);
  expect(warnings).toEqual([expect.stringMatching(/^line 2 is not UTF-8.*--encoding/)]);
  expect((await read([bytes], "windows-1252")).texts).toEqual(["plain", "Ålesund €", "ÿ"]);
});

it("keeps a line of spaces, and says so once", async () => {
  const { texts, warnings } = await read([Buffer.from("a\n \t\r\n"), Buffer.from(" \nb")]);
  expect(texts).toEqual(["a", " \t", " ", "b"]);
  expect(warnings).toEqual([expect.stringMatching(/^line 2 holds only spaces/)]);
});

it("reads the shortest texts", async () => {
  expect((await read([Buffer.from("a")])).texts).toEqual(["a"]);
  expect((await read([Buffer.from([0x80])], "windows-1252")).texts).toEqual(["€"]);
  for (const empty of ["", "efbbbf", "fffe", "0d0a"])
    expect((await read([Buffer.from(empty, "hex")])).texts).toEqual([]);
});

it("refuses what it cannot decode", async () => {
  await expect(read([Buffer.from("fffe000061000000", "hex")])).rejects.toThrow("UTF-32");
  await expect(read([Buffer.from("fffe610062", "hex")])).rejects.toThrow("not valid utf-16le");
  await expect(read([Buffer.from("abcd")], "klingon")).rejects.toThrow("--encoding");
});
