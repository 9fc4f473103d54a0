import { isUtf8 } from "node:buffer";
import { asBuffer } from "../../lib/bytes.ts";

/** A file's text, in whichever encoding a Windows editor or script saved it. */
export function decodeText(bytes: Uint8Array): string {
  // Scripts stack byte-order marks, and `copy` ends a file with Ctrl-Z.
  const text = decode(asBuffer(bytes)).replace(/^\uFEFF+/, "");
  return text.endsWith("\x1a") ? text.slice(0, -1) : text;
}

/** Whether bytes that are read as Windows-1252 look more like another code page, or like UTF-8 with a fault in it. */
export function looksMisread(bytes: Uint8Array): boolean {
  if (isUtf8(bytes) || bytes.includes(0)) return false;
  return /[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]/.test(asBuffer(bytes).toString("latin1"));
}

function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  // JSON starts with an ASCII character, so a zero beside it shows UTF-16 even without a mark.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) {
    return new TextDecoder("utf-16le").decode(bytes);
  }
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) {
    return new TextDecoder("utf-16be").decode(bytes);
  }
  if (isUtf8(bytes)) return bytes.toString();
  const unmarked = bytes.toString("hex", 0, 3) === "efbbbf" ? bytes.subarray(3) : bytes;
  // Unless it streams, Node 20 takes a short cut that reads Latin-1 and loses the euro sign and the curly quotes.
  return new TextDecoder("windows-1252").decode(unmarked, { stream: true });
}
