import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { fileNameFor, isNoticed } from "./files.ts";
import { decide } from "./in-force.ts";
import { ADAPTERS, TENANTS, VESSELS } from "./kinds.ts";
import { fileText, readRegistration } from "./reading.ts";

const RULES = { tier: "central", maxFile: 100_000, maxTopic: 255 };
const bytesOf = (content) => Buffer.from(content.constructor === Object ? JSON.stringify(content) : content);
const read = (content, kind = ADAPTERS, rules = {}) => readRegistration(kind, bytesOf(content), { ...RULES, ...rules });

const CLEAN = `{
  "Name": "hull.stress",
  "Ver": "Sjø – 2",
  "Direct": { "Enable": true, "EnableFeedback": false },
  "Broadcast": { "Enable": true, "Topics": ["hull.#"] }
}`;

describe("a file from a Windows editor or script", () => {
  const utf16 = (text) => Buffer.from(text, "utf16le");
  it.each([
    ["comments", `// C:\\abs\\config\\x.json\n${CLEAN.replaceAll(",\n", ", // a note\n")} /* end */`],
    ["a byte-order mark", `\uFEFF${CLEAN}`],
    ["UTF-16", utf16(`\uFEFF${CLEAN}`)],
    ["big-endian UTF-16", utf16(`\uFEFF${CLEAN}`).swap16()],
    ["UTF-16 without a mark", utf16(CLEAN)],
    ["big-endian UTF-16 without a mark", utf16(CLEAN).swap16()],
    ["Windows-1252", Buffer.from(CLEAN.replace("–", "\x96"), "latin1")],
    ["CRLF and Ctrl-Z", `${CLEAN.replaceAll("\n", "\r\n")}\r\n\x1a`],
    ["keys in capitals", CLEAN.replace(/"\w+":/g, (key) => key.toUpperCase())],
    ["protobuf's own key", CLEAN.replace("EnableFeedback", "enable_feedback")],
    ["quoted flags", CLEAN.replace("true", '"True"').replace("true", '"true"').replace("false", '"FALSE"')],
    ["a list of one written bare", CLEAN.replace('["hull.#"]', '"hull.#"')],
    ["nulls", CLEAN.replace("false", "null").replace("{", '{ "Limits": null,')],
  ])("reads as the clean one with %s", (_form, content) => {
    expect(read(content)).toEqual({ version: read(CLEAN).version, faults: [] });
  });

  it("gives the clean file's values", () => {
    expect(read(CLEAN).version.config).toMatchObject({
      name: "hull.stress",
      ver: "Sjø – 2",
      direct: { enable: true, enableFeedback: false },
      broadcast: { enable: true, topics: ["hull.#"] },
    });
  });

  it.each([
    ["9074729", "9074729"],
    ["9074729.0", "9074729"],
    ["12345678901234567890", "12345678901234567890"],
    ['"demo site/01"', "demo site/01"],
  ])("reads the Imo %s as %s", (written, imo) => {
    expect(read(`{"imo": ${written}}`, VESSELS).version.id).toBe(imo);
  });
});

it.each([
  [{ Name: "a".repeat(150) }],
  [{ Name: "0-9_a.z" }],
  [{ Name: "a", Direct: {} }],
  [{ Name: "a", Broadcast: { Enable: false } }],
  [{ Name: "a", Limits: { MessagesPerSecond: 0.5, Burst: "10" }, Capabilities: ["ocr"] }],
])("accepts %j", (content) => {
  expect(read(content)).toMatchObject({ version: { id: content.Name }, faults: [] });
});

it.each(
  [
    ['{\r\n"Name": "a",\r\n\r\n}', 2, undefined, "invalid JSON: a trailing comma"],
    ['{"Name": "a",\n"Capabilities": ["x",]}', 2, undefined, "invalid JSON: a trailing comma"],
    ['{"Name": "a"\n"Ver": "1"}', 2, undefined, "invalid JSON: no comma"],
    ["{“Name”: “a”}", 1, undefined, "invalid JSON: bad quotes"],
    ['{"Ver": "C:\\abs"}', 1, undefined, "invalid JSON: a bad escape"],
    ['{"Name": "a"}\n{"Name": "b"}', 2, undefined, "invalid JSON"],
    ['{"Name": "a"', 1, undefined, "invalid JSON: the file ends too soon"],
    ['```json\n{"Name": "a"}\n```', 1, undefined, "invalid JSON: a Markdown fence"],
    ['{"Limits": {"Burst": NaN}}', 1, undefined, "invalid JSON: NaN is not a number"],
    ["", 1, undefined, "invalid JSON: the file is empty"],
    ["[".repeat(90_000), 1, undefined, "invalid JSON: nested"],
    [" ".repeat(100_001), undefined, undefined, "over the limit of 100000 bytes"],
    ['[{"Name": "a"}]', 0, "", "a list is not an object"],
    ["{}", 0, "Name", "has no name"],
    [`{\n"Name": "${"a".repeat(151)}"}`, 2, "Name", "adapter name exceeds 150"],
    ...["Upper", "a b", "a/b", "å", "ns:app", "a\\n"].map((name) => [
      `{"Name": "${name}"}`,
      1,
      "Name",
      "illegal chars in name",
    ]),
    ['{"Name": "fairlead"}', 1, "Name", "sender of notices"],
    ['{"Name": "a", "Direct": true}', 1, "Direct", "true is not an object"],
    ['{"Name": "a", "Direct": {\n"Enable": "yes"}}', 2, "Direct.Enable", '"yes" is not true or false'],
    ['{"Name": "a",\n"Broadcast": {"Enable": true}}', 2, "Broadcast.Topics", "without a topic"],
    ['{"Name": "a", "Broadcast": {"Enable": true, "Topics": [""]}}', 1, "Broadcast.Topics", "empty"],
    ['{"Name": "a", "Limits": {"Burst": -1}}', 1, "Limits.Burst", "not a whole number"],
    ['{"Name": "a", "Limits": {"MaxAttempts": 101}}', 1, "Limits.MaxAttempts", "limit of 100"],
  ].map(([content, ...rest]) => [content.slice(0, 70), content, ...rest]),
)("refuses %j", (_title, content, line, field, phrase) => {
  const { version, faults } = read(content);
  expect(version).toBeUndefined();
  expect(faults.map((fault) => [fault.line, fault.field, fault.message, fault.mend !== ""])).toEqual([
    [line, field, expect.stringContaining(phrase), true],
  ]);
});

it("refuses a vessel or a tenant without a usable id", () => {
  for (const content of [{}, { Imo: "" }, { Imo: "x".repeat(256) }, { Imo: true }]) {
    expect(read(content, VESSELS)).toMatchObject({ version: undefined, faults: [{ field: "Imo" }] });
  }
  expect(read({ Id: "*" }, TENANTS).version).toBeUndefined();
});

it("allows namespace:appName at the cloud", () => {
  expect(read({ Name: "acme:billingApp", Tenants: ["*"] }, ADAPTERS, { tier: "cloud" }).faults).toEqual([]);
});

it.each([
  [{ Brodcast: {} }, "did you mean Broadcast?"],
  [{ Direct: { EnableFeedbak: true } }, "did you mean EnableFeedback?"],
  [{ Topics: ["a"] }, "did you mean Topics inside Broadcast?"],
  [{ Broadcast: { Topics: ["a"] } }, '"Enable": true'],
  [{ Broadcast: { Enable: true, Topics: ["fleet*"] } }, "dots"],
  [{ Capabilities: [" ocr "] }, "quote each on its own"],
  [{ Capabilities: ["ｏｃｒ"] }, "type it again"],
  [{ Broadcast: { Enable: true, Topics: ["fleet.\u200bnews"] } }, "type it again"],
  [{ Ver: "1", VER: "2" }, "remove one"],
  [{ Tenants: ["acme"] }, "remove the key"],
])("warns of %j and keeps the file in force", (keys, mend) => {
  expect(read({ Name: "a", ...keys })).toMatchObject({
    version: { id: "a" },
    faults: [{ warning: true, mend: expect.stringContaining(mend) }],
  });
});

it.each([
  ["Windows-1251", "\xc0\xe2\xf0\xee\xf0\xe0"],
  ["UTF-8 with a stray byte", "Sj\xc3\xb8 \xe9"],
])("warns that a file in %s may be misread", (_form, name) => {
  expect(read(Buffer.from(`{"Imo": "1", "Name": "${name}"}`, "latin1"), VESSELS)).toMatchObject({
    version: { id: "1" },
    faults: [{ warning: true, mend: "save it as UTF-8" }],
  });
});

it("reads back whatever vessel it writes", () => {
  const text = fc.string({ unit: "binary", minLength: 1, maxLength: 40 });
  const link = fc.record({ dailyBudgetBytes: fc.bigInt(0n, 2n ** 53n - 1n) });
  const property = fc.property(fc.record({ imo: text, name: text, link }), (fields) => {
    const config = create(VESSELS.schema, fields);
    expect(read(fileText(VESSELS, config), VESSELS).version.config).toEqual(config);
  });
  fc.assert(property, { seed: 1 });
});

it("names a new file safely and apart from the others, whatever its id", () => {
  const awkward = fc.constantFrom("../x", "CON", "con", "nul.x", "com1", "a\nb", "A", "a", "..", "._a", "c:\\a", "船");
  const property = fc.property(fc.array(fc.oneof(awkward, fc.string({ unit: "binary", size: "medium" }))), (ids) => {
    const taken = ["A.JSON"];
    for (const id of ids) {
      const name = fileNameFor(id, taken);
      expect(name).toMatch(/^(?!(con|prn|aux|nul|com\d|lpt\d)\.)[a-z0-9][a-z0-9._-]{0,200}\.json$/);
      expect([isNoticed(name), taken.some((each) => each.toLowerCase() === name)]).toEqual([true, false]);
      taken.push(name);
    }
  });
  fc.assert(property, { seed: 2 });
});

describe("what is in force", () => {
  /** Each state gives files' Names; `!` is an invalid file. */
  function after(...states) {
    let inForce = new Map();
    for (const state of states) {
      const files = new Map(Object.entries(state).map(([file, Name]) => [file, read({ Name })]));
      ({ inForce } = decide(ADAPTERS, inForce, files));
    }
    return Object.fromEntries([...inForce.values()].map(({ id, file }) => [file, id]));
  }

  it.each([
    ["a file named after its adapter beats a copy", [{ "a - Copy.json": "a", "a.json": "a" }], { "a.json": "a" }],
    ["an invalid holder beats a newcomer", [{ z: "a" }, { z: "!", b: "a" }], { z: "a" }],
    ["a change of Name removes the old one", [{ f: "a" }, { f: "b" }], { f: "b" }],
    [
      "a change to a taken Name keeps the old one",
      [
        { f: "a", g: "b" },
        { f: "b", g: "b" },
      ],
      { f: "a", g: "b" },
    ],
    [
      "two files may swap Names",
      [
        { f: "a", g: "b" },
        { f: "b", g: "a" },
      ],
      { f: "b", g: "a" },
    ],
    ["deleting an invalid file removes its last good version", [{ f: "a" }, { f: "!" }, {}], {}],
  ])("%s", (_rule, states, expected) => {
    expect(after(...states)).toEqual(expected);
  });
});
