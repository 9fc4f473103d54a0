import fc from "fast-check";

/** What parsers tend to trip on. */
const SPLINTERS = [
  ...[
    "../",
    "CON",
    "\n",
    "\0",
    "\uFEFF",
    "\uD800",
    "__proto__",
    "constructor",
    "/",
    ":",
    "*",
    "#",
    ".",
    "",
    '"',
    "\\u",
  ],
  ...["//", "/*", "[", "{", "-1", "1e999", "18446744073709551616", "null", "vessel:", "central", "cloud", "tenant:"],
];

/** Short texts of splinters and any characters, and now and then a very long one. */
export const hostileText: fc.Arbitrary<string> = fc
  .tuple(
    fc.array(fc.oneof(fc.constantFrom(...SPLINTERS), fc.string({ unit: "binary", maxLength: 4 }), fc.string()), {
      maxLength: 4,
    }),
    fc.constantFrom(...Array(20).fill(1), 300, 20_000),
  )
  .map(([parts, times]) => parts.join("").repeat(times));

const LONG_VARINTS = ["ffffffff0f", "ffffffff07", "ffffffffffffffffff01", "80808080808080808080"];
const insertion = fc.oneof(
  fc.uint8Array({ maxLength: 4 }).map((bytes) => Buffer.from(bytes)),
  fc.constantFrom(...LONG_VARINTS).map((hex) => Buffer.from(hex, "hex")),
  hostileText.map((text) => Buffer.from(text)),
);

/** Good input with a few stretches cut out, overwritten or added, so that most of it still reaches the deep code. */
export function mutated(good: fc.Arbitrary<Uint8Array>): fc.Arbitrary<Buffer> {
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.constantFrom(0, 1, 1, 2, 8, 1e9), insertion);
  return fc.tuple(good, fc.array(edit, { maxLength: 3 })).map(([start, edits]) =>
    edits.reduce<Buffer>((bytes, [place, cut, added]) => {
      const at = place % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + cut)]);
    }, Buffer.from(start)),
  );
}
