export type CsvValue = string | number | bigint;

/** What a spreadsheet would run as a formula, or turn into a number, a date or a truth value. */
const NOT_LEFT_AS_TEXT =
  /^\s*[=+\-@＝＋－＠]|^[\t\r\n']|^[\s(.$]*\d[\d\s.,:/%)e+-]*$|^(true|false|(\d+[-. ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ]?\d+)$/i;

/** Marks a user's text so that a spreadsheet keeps it as it is. */
export function asText(text: string): string {
  return NOT_LEFT_AS_TEXT.test(text) ? `'${text}` : text;
}

/** RFC 4180, with the byte-order mark that Excel needs to read UTF-8. Pass users' text through `asText` first. */
export function toCsv(header: string[], rows: CsvValue[][]): string {
  const cell = (value: CsvValue): string =>
    typeof value === "string" ? `"${value.replaceAll('"', '""')}"` : String(value);
  return `\uFEFF${[header, ...rows].map((row) => `${row.map(cell).join(",")}\r\n`).join("")}`;
}
