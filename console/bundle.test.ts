import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { brotliDecompressSync, gunzipSync } from "node:zlib";
import { expect, it } from "vitest";

const folder = join(import.meta.dirname, "../dist/console");
const files = readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((name) =>
  /\.(?!br$|gz$)\w+$/.test(name),
);
const read = (name) => readFileSync(join(folder, name));

it("weighs under 150 kB in all, even with gzip", () => {
  expect(files).toContain("index.html");
  expect(files.reduce((sum, name) => sum + read(`${name}.gz`).length, 0)).toBeLessThan(150_000);
});

it("has compressed copies that equal each file", () => {
  for (const name of files) {
    expect(gunzipSync(read(`${name}.gz`)).equals(read(name)), name).toBe(true);
    expect(brotliDecompressSync(read(`${name}.br`)).equals(read(name)), name).toBe(true);
  }
});

it("names only its own files in its page", () => {
  const urls = [...String(read("index.html")).matchAll(/(?:src|href)="([^"]*)"/g)].map(([, url]) => url);
  expect(urls).toHaveLength(3);
  expect(files).toEqual(expect.arrayContaining(urls));
});
