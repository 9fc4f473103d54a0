import { beforeAll, beforeEach, describe, expect, it } from "vitest";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { receive, type Site, send, sendAll, textOf } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { ALL_PROCESSES, button, card, downloaded, hasChromium, shows, tab, useConsole } from "./browser.ts";

const HTML = '<h1 id="planted">Hi</h1><img src=x onerror="document.title=1"><script>document.title=1</script>';

describe.skipIf(!hasChromium)("the console's failures", () => {
  const mesh = useMesh();
  const open = useConsole();
  let site: Site;
  const failures = async () => Number((await site.feedback.call.countFailures({})).total);

  beforeAll(async () => {
    site = await mesh.site("central", { adapters: ["office", "archive"], processes: [...ALL_PROCESSES] });
  });
  beforeEach(() => site.feedback.call.purgeFailures({ filter: { includeReplayed: true }, all: true }));

  async function openOnlyFailure() {
    await expect.poll(failures).toBe(1);
    const page = await open(site, "failures");
    await card(page, "1 failure").getByRole("link").click();
    return page;
  }

  it("mends a BAD_APP by registering the adapter and replaying", async () => {
    const id = await send(site, "office", "central/reports", "noon report");
    const page = await openOnlyFailure();
    await button(page, "Register reports…").click();
    await button(page.getByRole("dialog"), "Register").click();
    await site.knows("reports");
    await button(page, "Replay…").click();
    await button(page.getByRole("dialog"), "Replay").click();

    const [message] = await receive(site, "reports");
    expect([message.id, textOf(message)]).toEqual([id, "noon report"]);
    await page.getByRole("link", { name: "Where is it now?" }).waitFor();
    await tab(page, "Failures").click();
    await shows(page.getByRole("main"), "No failures to deal with");
  });

  it("shows HTML in a body, a header and a consumer's reason as text", async () => {
    await send(site, "office", "central/archive", HTML, { contentType: "text/html", headers: { "<i>note</i>": HTML } });
    const { consumerId, deliveries } = await site.router.call.fetch({ adapter: "archive", waitMs: 30_000 });
    const rejection = { tags: [deliveries[0].tag], outcome: Outcome.REJECT, reason: HTML };
    await site.router.call.settle({ consumerId, settlements: [rejection] });
    const page = await openOnlyFailure();
    expect(await card(page, "Body").locator("pre").textContent()).toBe(HTML);
    await shows(card(page, "Headers"), `<i>note</i> ${HTML}`);
    await shows(card(page, "Attempts"), HTML);
    expect(await page.locator("#planted, main img, main script").count()).toBe(0);
  });

  it("replays to another target with an edited body, by keyboard alone", async () => {
    await send(site, "office", "central/arcive", "fuel: 12O");
    const page = await openOnlyFailure();
    await button(page, "Replay…").press("Enter");
    const keys = [
      "Space",
      "Tab",
      "Tab",
      "Control+a",
      ..."archive",
      "Tab",
      "Space",
      "Tab",
      "Control+End",
      "Backspace",
      "0",
    ];
    for (const key of [...keys, "Tab", "Tab", "Enter"]) await page.keyboard.press(key);
    expect((await receive(site, "archive")).map(textOf)).toEqual(["fuel: 120"]);
  });

  it("groups, filters, pages, exports and purges", async () => {
    await sendAll(site, "office", "central/nobody", Array(60).fill("lost"));
    await sendAll(site, "office", "vessel:9/bridge", ["one", "two"], { correlationId: "=cmd" });
    await expect.poll(failures).toBe(62);
    const page = await open(site, "failures");
    const dialog = page.getByRole("dialog");
    await button(page, "Next").click();
    await shows(card(page, "62 failures"), "51–62 of 62");

    await button(page, /^BAD_SITE 2/).click();
    await button(card(page, "2 failures"), "Export all…").click();
    const lines = (await downloaded(page, button(dialog, "Export"))).trim().split("\n");
    expect(lines.map((line) => atob(JSON.parse(line).failure.message.body))).toEqual(["two", "one"]);
    await button(page, "Export all…").click();
    await dialog.getByLabel("Format").selectOption("csv");
    expect(await downloaded(page, button(dialog, "Export"))).toContain(`"'=cmd"`);

    await button(page, /^All causes/).click();
    await page.getByLabel("To", { exact: true }).fill("central/nobody");
    await card(page, "60 failures").getByRole("checkbox").nth(1).check();
    await button(page, "Purge…").click();
    await button(dialog, "Purge for good").click();
    await button(card(page, "59 failures"), "Purge all…").click();
    // What fails while the dialog is open was never shown, so it stays.
    const late = await send(site, "office", "central/nobody", "late");
    await expect.poll(failures).toBe(62);
    await button(dialog, "Purge for good").click();
    await expect.poll(failures).toBe(3);

    await tab(page, "Find").click();
    await page.getByRole("searchbox").fill(late);
    await page.keyboard.press("Enter");
    await shows(card(page, "On this site"), "Failed as BAD_APP");
  });

  it("says that a message is not here only if every queue was searched", async () => {
    const page = await open(site, "find?id=unknown");
    await shows(card(page, "On this site"), /^On this site Not here/);
    await page.route("**/FindMessages", (route) => route.fulfill({ json: { unsearched: "the queues in RabbitMQ" } }));
    await button(page, "Find").click();
    await shows(
      card(page, "On this site"),
      /Not found .* may still be waiting .* Not searched: the queues in RabbitMQ/,
    );
  });

  it("loads a large body only when asked, and shows bytes as a dump", async () => {
    await send(site, "office", "central/nobody", Buffer.alloc(100_000, 0xff));
    const page = await openOnlyFailure();
    await button(card(page, "Body"), "Load").click();
    await shows(card(page, "Body"), /0000 ff ff .* Only its start is shown/);
  });
});
