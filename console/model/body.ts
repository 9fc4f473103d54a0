/** The body as text, or undefined if it is not UTF-8 or holds control characters that an editor would lose. */
export function textOf(body: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(body);
    return /[^\P{Cc}\t\r\n]/u.test(text) ? undefined : text;
  } catch {
    return undefined;
  }
}

/** A browser's editor turns every line end into LF. This gives a body that had CRLF its CRLF back. */
export function editedBody(original: string, edited: string): Uint8Array {
  const crlf = original.includes("\r\n") && !/(^|[^\r])\n/.test(original);
  return new TextEncoder().encode(crlf ? edited.replace(/\r?\n/g, "\r\n") : edited);
}

const ROW_BYTES = 16;

export function hexDump(body: Uint8Array): string {
  const hex = (value: number, digits: number): string => value.toString(16).padStart(digits, "0");
  return Array.from({ length: Math.ceil(body.length / ROW_BYTES) }, (_, row) => {
    const piece = [...body.subarray(row * ROW_BYTES, (row + 1) * ROW_BYTES)];
    const digits = piece.map((byte) => hex(byte, 2)).join(" ");
    const letters = piece.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    return `${hex(row * ROW_BYTES, 4)}  ${digits.padEnd(3 * ROW_BYTES)} ${letters}`;
  }).join("\n");
}
