import { isUtf8 } from "node:buffer";
import { TextDecoder } from "node:util";
import { NO_BYTES } from "../lib/bytes.ts";
import { FairleadError, invalid, quote } from "../lib/errors.ts";
import { LARGEST_BODY, tooLarge } from "./input.ts";

const TAB = 0x09;
const LF = 0x0a;
const CR = 0x0d;
const SPACE = 0x20;
const BOM = Buffer.from("\ufeff");

export interface Line {
  /** From 1, as an editor counts. */
  number: number;
  body: Buffer;
}

export interface LineOptions {
  /** The text's encoding. Without it UTF-16 is recognised, and anything else passes as the bytes it is. */
  encoding?: string;
  /** Hears what a person should know about how the text was read. */
  warn(remark: string): void;
}

/** A body is opaque, so these lines are sent too. Each kind is seldom meant, and is pointed out once. */
const ODDITIES = [
  {
    shows: (body: Buffer): boolean => !isUtf8(body),
    remark:
      "is not UTF-8, and such lines are sent as the bytes they are; " +
      "to convert a text, name its encoding, such as --encoding windows-1252",
  },
  {
    shows: (body: Buffer): boolean => body.every((byte) => byte === SPACE || byte === TAB),
    remark: "holds only spaces or tabs, and such lines are sent too; only an empty line is left out",
  },
];

/** The non-empty lines of a text, without their ends or a byte-order mark, as soon as each is whole. */
export async function* readLines(chunks: AsyncIterable<Buffer>, options: LineOptions): AsyncGenerator<Line[]> {
  const splitter = new LineSplitter();
  const unsaid = new Set(ODDITIES);
  const checked = (lines: Line[]): Line[] => {
    for (const oddity of unsaid) {
      const line = lines.find(({ body }) => oddity.shows(body));
      if (line === undefined) continue;
      unsaid.delete(oddity);
      options.warn(`line ${line.number} ${oddity.remark}`);
    }
    return lines;
  };
  for await (const chunk of asUtf8(chunks, options)) yield checked(splitter.take(chunk));
  yield checked(splitter.finish());
}

class LineSplitter {
  #partial: Buffer[] = [];
  #partialBytes = 0;
  #number = 0;
  /** LF, with or without CR before it, unless the text turns out to have only CR. */
  #ending: number | undefined;

  take(chunk: Buffer): Line[] {
    if (this.#ending === undefined && chunk.includes(LF)) this.#ending = LF;
    else if (this.#ending === undefined && hasLoneReturn(chunk)) this.#ending = CR;
    const ending = this.#ending ?? LF;
    const lines: Line[] = [];
    let start = 0;
    for (let end = chunk.indexOf(ending); end >= 0; end = chunk.indexOf(ending, start)) {
      this.#complete(chunk.subarray(start, end), lines);
      start = end + 1;
    }
    if (start < chunk.length) this.#partial.push(chunk.subarray(start));
    this.#partialBytes += chunk.length - start;
    if (this.#partialBytes > LARGEST_BODY) throw tooLarge(`line ${this.#number + 1}`);
    return lines;
  }

  finish(): Line[] {
    const lines: Line[] = [];
    this.#complete(NO_BYTES, lines);
    return lines;
  }

  #complete(rest: Buffer, lines: Line[]): void {
    const line = this.#partial.length === 0 ? rest : Buffer.concat([...this.#partial.splice(0), rest]);
    this.#partialBytes = 0;
    this.#number++;
    // A mark may begin any line, where files were joined end to end.
    let start = line[0] === BOM[0] && line[1] === BOM[1] && line[2] === BOM[2] ? BOM.length : 0;
    if (line[start] === LF) start++;
    let end = line.length;
    while (end > start && line[end - 1] === CR) end--;
    if (end > start)
      lines.push({ number: this.#number, body: end - start < line.length ? line.subarray(start, end) : line });
  }
}

function hasLoneReturn(chunk: Buffer): boolean {
  const first = chunk.indexOf(CR);
  return first >= 0 && chunk.subarray(first).some((byte) => byte !== CR);
}

async function* asUtf8(chunks: AsyncIterable<Buffer>, { encoding, warn }: LineOptions): AsyncGenerator<Buffer> {
  let decoder = encoding === undefined ? undefined : decoderFor(encoding);
  let opening: Buffer | undefined = NO_BYTES;
  for await (let chunk of chunks) {
    if (opening !== undefined) {
      opening = Buffer.concat([opening, chunk]);
      if (opening.length < 4 && !opening.includes(LF)) continue;
      [chunk, opening] = [opening, undefined];
      const found = markedEncoding(chunk) ?? (decoder === undefined ? unmarkedEncoding(chunk, warn) : undefined);
      if (found !== undefined) decoder = found === "utf-8" ? undefined : decoderFor(found);
    }
    yield decoder === undefined ? chunk : decode(decoder, chunk);
  }
  if (opening !== undefined && markedEncoding(opening)?.startsWith("utf-16")) return;
  if (decoder === undefined) yield opening ?? NO_BYTES;
  else yield Buffer.concat([decode(decoder, opening ?? NO_BYTES), decode(decoder, undefined)]);
}

function markedEncoding(opening: Buffer): string | undefined {
  const hex = opening.toString("hex", 0, 4);
  if (hex === "fffe0000" || hex === "0000feff") {
    throw new FairleadError("FAILED_PRECONDITION", "the text is UTF-32, which is not read; save it as UTF-8");
  }
  if (hex.startsWith("efbbbf")) return "utf-8";
  return hex.startsWith("fffe") ? "utf-16le" : hex.startsWith("feff") ? "utf-16be" : undefined;
}

/** In UTF-16 most Latin text has a zero in every other byte, and hardly any between. */
function unmarkedEncoding(opening: Buffer, warn: LineOptions["warn"]): string | undefined {
  const sample = opening.subarray(0, 512);
  const zeros = (parity: number): number => sample.filter((byte, at) => byte === 0 && at % 2 === parity).length;
  const [even, odd] = [zeros(0), zeros(1)];
  if (Math.max(even, odd) < Math.max(2, sample.length / 3) || Math.min(even, odd) > sample.length / 50)
    return undefined;
  const encoding = odd > even ? "utf-16le" : "utf-16be";
  warn(`the text has no byte-order mark and is read as ${encoding}; if that is wrong, give --encoding`);
  return encoding;
}

export function decoderFor(encoding: string): TextDecoder {
  try {
    return new TextDecoder(encoding, { fatal: true });
  } catch {
    throw invalid("--encoding", `${quote(encoding)} is not known; try windows-1252, utf-16le, shift_jis or gbk`);
  }
}

/** With no chunk, it ends the text. */
function decode(decoder: TextDecoder, chunk: Buffer | undefined): Buffer {
  try {
    return Buffer.from(decoder.decode(chunk, { stream: chunk !== undefined }));
  } catch {
    throw new FairleadError(
      "DATA_LOSS",
      `the text is not valid ${decoder.encoding}; check --encoding, or save it as UTF-8`,
    );
  }
}
