import { createHash } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { extname, join, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import type { Serve } from "./gateway.ts";
import { methodNotAllowed, nothingAt } from "./problem.ts";

const BUILT_CONSOLE = fileURLToPath(new URL("../../console", import.meta.url));

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

const MEDIA_TYPES = new Map([
  [".html", "text/html; charset=utf-8"],
  [".js", "text/javascript; charset=utf-8"],
  [".css", "text/css; charset=utf-8"],
  [".svg", "image/svg+xml"],
  [".png", "image/png"],
  [".ico", "image/x-icon"],
  [".txt", "text/plain; charset=utf-8"],
]);

/** The build writes these beside each file, best first. */
const ENCODINGS = [
  { name: "br", suffix: ".br" },
  { name: "gzip", suffix: ".gz" },
];

/** Serves the console's files. They are read once, so no part of a request ever reaches the file system. */
export async function consoleFiles(folder = BUILT_CONSOLE): Promise<Serve> {
  const files = new Map<string, { bytes: Buffer; etag: string }>();
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true }).catch(() => [])) {
    if (!entry.isFile()) continue;
    const file = join(entry.parentPath, entry.name);
    const bytes = await readFile(file);
    const etag = `"${createHash("sha256").update(bytes).digest("base64url").slice(0, 22)}"`;
    files.set(`/${relative(folder, file).replaceAll(sep, "/")}`, { bytes, etag });
  }

  return async (exchange) => {
    const path = exchange.path === "/" ? "/index.html" : exchange.path;
    const type = MEDIA_TYPES.get(extname(path));
    const encoding = ENCODINGS.find(({ name, suffix }) => files.has(path + suffix) && exchange.acceptsEncoding(name));
    const file = files.get(path + (encoding?.suffix ?? ""));
    if (type === undefined || file === undefined) throw nothingAt(exchange.path);
    if (exchange.method !== "GET" && exchange.method !== "HEAD")
      throw methodNotAllowed(exchange.method, ["GET", "HEAD"]);
    const headers = {
      etag: file.etag,
      vary: "accept-encoding",
      // An asset's name holds a hash of its content.
      "cache-control": path.startsWith("/assets/") ? "public, max-age=31536000, immutable" : "no-cache",
      "content-security-policy": POLICY,
      "cross-origin-opener-policy": "same-origin",
      "referrer-policy": "same-origin",
    };
    if (exchange.holds(file.etag)) return exchange.send(304, headers);
    const content = { "content-type": type, ...(encoding && { "content-encoding": encoding.name }) };
    exchange.send(200, { ...headers, ...content }, file.bytes);
  };
}
