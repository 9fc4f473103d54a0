import fs from "node:fs";
import pino from "pino";
import { printable } from "./errors.ts";
import type { Settings } from "./settings.ts";
import { MIB } from "./units.ts";

export type Log = pino.Logger;

const FLUSH_LIMIT_MS = 1000;

export const silentLog: Log = pino({ level: "silent" });

/** Logs to standard error. A reader that stalls or a full disk costs log lines, never the process. */
export async function openLog(settings: Pick<Settings, "logLevel" | "logFormat" | "site">, name: string): Promise<Log> {
  const destination = pino.destination({ fd: 2, sync: false, maxLength: 4 * MIB });
  destination.on("error", () => {});
  const flush = destination.flushSync.bind(destination);
  destination.flushSync = () => flushOrDrop(flush);
  const options = { level: settings.logLevel, base: { name, site: settings.site, pid: process.pid } };
  if (settings.logFormat === "json" || (settings.logFormat === "auto" && !process.stderr.isTTY)) {
    return pino(options, destination);
  }
  const { prettyFactory } = await import("pino-pretty");
  const prettify = prettyFactory({
    colorize: process.stderr.isTTY === true,
    ignore: "pid,site",
    singleLine: true,
    messageFormat: (line, key) => printable(String(line[key] ?? "")),
  });
  return pino(options, { write: (line) => destination.write(prettify(line)) });
}

/** At exit pino retries a failed write for ever, and has no setting against that. Here the lines are dropped instead. */
function flushOrDrop(flush: () => void): void {
  const { writeSync } = fs;
  const untilMs = performance.now() + FLUSH_LIMIT_MS;
  const writeOrDrop = (fd: number, data: string): number => {
    try {
      return writeSync(fd, data);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "EAGAIN" && performance.now() < untilMs) throw error;
      return Buffer.byteLength(data);
    }
  };
  fs.writeSync = writeOrDrop as typeof writeSync;
  try {
    flush();
  } finally {
    fs.writeSync = writeSync;
  }
}
