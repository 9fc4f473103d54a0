import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { buildProgram } from "../../cli/program.ts";
import { flagOf, SETTINGS } from "../../lib/settings.ts";

const PAGE = fileURLToPath(new URL("../../docs/cli.md", import.meta.url));
const page = readFileSync(PAGE, "utf8");

// After a change to SETTINGS, `npx vitest run test/cli/docs -u` rewrites the table.
it("the settings table is that of SETTINGS", async () => {
  const rows = Object.entries(SETTINGS).map(([name, { value, fallback, help }]) => {
    const usual = fallback === undefined ? "required" : fallback && value ? `\`${fallback}\`` : "";
    const meaning = help.replace(/^./, (letter) => letter.toUpperCase()).replace(/vessel:<imo>/i, "`vessel:<imo>`");
    return `| \`${[flagOf(name), value].filter(Boolean).join(" ")}\` | ${usual} | ${meaning} |\n`;
  });
  const table = /(?<=\| Flag \| Default \| Meaning \|\n\|---\|---\|---\|\n)(\|.*\n)*/;
  expect(page).toMatch(table);
  await expect(page.replace(table, () => rows.join(""))).toMatchFileSnapshot(PAGE);
});

it("every command is listed", () => {
  const names = buildProgram().commands.map((command) => command.name());
  expect(names.filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});
