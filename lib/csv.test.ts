import { expect, it } from "vitest";
import { asText, toCsv } from "./csv.ts";

it.each([
  "=1+1",
  "+1",
  "-x",
  "@SUM(A1)",
  " =1",
  "\t=1",
  "＝1",
  "0012345",
  "1e5",
  "1-2",
  "12:30",
  "TRUE",
  "mar-1",
  "'a",
])("keeps %j as text in a spreadsheet", (text) => expect(asText(text)).toBe(`'${text}`));

it.each(["", "engine", "vessel:9876543", "MV Ægir 2", "3rd-engineer", "marine", "a=b"])("leaves %j alone", (text) =>
  expect(asText(text)).toBe(text),
);

it("quotes text and not numbers", () => {
  expect(toCsv(["name", "n"], [['a "b",\nc', 12n]])).toBe('\uFEFF"name","n"\r\n"a ""b"",\nc",12\r\n');
});
