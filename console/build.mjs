// Bundles the console into dist/console/. Assets are named by their content, and every file has compressed copies.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { build } from "esbuild";

const OUT = join("dist", "console");
const ENTRIES = { script: "console/main.tsx", styles: "console/styles/main.css", icon: "console/icon.svg" };

const { outputFiles, metafile } = await build({
  entryPoints: Object.values(ENTRIES),
  outdir: OUT,
  entryNames: "assets/[name]-[hash]",
  chunkNames: "assets/chart-[hash]",
  loader: { ".svg": "copy" },
  tsconfig: "console/tsconfig.json",
  target: ["chrome111", "firefox121", "safari16.4"],
  format: "esm",
  bundle: true,
  splitting: true,
  minify: true,
  metafile: true,
  write: false,
});

function urlOf(source) {
  const [path] = Object.entries(metafile.outputs).find(([, { inputs }]) => source in inputs);
  return relative(OUT, path).replaceAll(sep, "/");
}

function write(path, bytes) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, bytes);
  writeFileSync(`${path}.br`, brotliCompressSync(bytes));
  writeFileSync(`${path}.gz`, gzipSync(bytes, { level: 9 }));
}

for (const { path, contents } of outputFiles) write(path, contents);
const page = readFileSync("console/index.html", "utf8").replace(/\{(\w+)\}/g, (_, name) => urlOf(ENTRIES[name]));
write(join(OUT, "index.html"), page);
