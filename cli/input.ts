import { createReadStream } from "node:fs";
import { PassThrough } from "node:stream";
import { FairleadError, invalid, messageOf, quote } from "../lib/errors.ts";
import { formatBytes, MIB } from "../lib/units.ts";
import type { BodyOptions } from "./message-flags.ts";

/** The most that `--max-body` allows, and so the most that is ever held for one message. */
export const LARGEST_BODY = 128 * MIB;

const READ_PROBLEMS: Record<string, string> = {
  ENOENT: "there is no such file",
  EISDIR: "it is a folder",
  EACCES: "permission is denied",
};

/** A file, or standard input for `-`. It reads a little ahead, and each chunk is all that has come meanwhile. */
export async function* readChunks(file: string, signal?: AbortSignal): AsyncGenerator<Buffer> {
  const source = file === "-" ? process.stdin : createReadStream(file, { highWaterMark: MIB / 4 });
  const ahead = new PassThrough({ readableHighWaterMark: MIB, signal });
  source.on("error", (error: Error) => ahead.destroy(error));
  try {
    yield* source.pipe(ahead);
  } catch (error) {
    const problem = READ_PROBLEMS[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error);
    throw new FairleadError("NOT_FOUND", `cannot read ${nameOf(file)}: ${problem}`);
  } finally {
    source.destroy();
  }
}

export function nameOf(file: string): string {
  return file === "-" ? "standard input" : quote(file);
}

/** Refuses a call that gives no body, or more than one. */
export function checkOneBody(text: string | undefined, { file, lines, encoding }: BodyOptions): void {
  const given = [text, file, lines].filter((each) => each !== undefined).length;
  if (given === 0) throw invalid("BODY", "missing; give the text as an argument, or a file with --file or --lines");
  if (given > 1) throw invalid("BODY", "give only one of a text argument, --file and --lines");
  if (encoding !== undefined && lines === undefined) throw invalid("--encoding", "this goes with --lines only");
}

/** The body of one message: the text, or the exact bytes of `--file`. */
export async function readBody(text: string | undefined, options: BodyOptions): Promise<Buffer> {
  checkOneBody(text, options);
  if (options.file === undefined) return Buffer.from(text ?? "");
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of readChunks(options.file)) {
    chunks.push(chunk);
    bytes += chunk.length;
    if (bytes > LARGEST_BODY) throw tooLarge(nameOf(options.file));
  }
  return Buffer.concat(chunks);
}

export function tooLarge(what: string): FairleadError {
  const limit = `${formatBytes(LARGEST_BODY)}, the most that any site's --max-body allows (16 MiB by default)`;
  return invalid("body", `${what} is over the limit of ${limit}; send it in parts`, "TOO_LARGE");
}
