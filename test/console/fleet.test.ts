import { beforeAll, describe, expect, it } from "vitest";
import { receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { ALL_PROCESSES, button, card, downloaded, hasChromium, shows, tab, useConsole } from "./browser.ts";

const NAME = '=HYPERLINK("x") <b>Heron</b>';

describe.skipIf(!hasChromium)("the console at Central", () => {
  const mesh = useMesh();
  const open = useConsole();
  let central: Site;
  let vessel: Site;

  beforeAll(async () => {
    ({ central, vessel } = await mesh.pair(
      { adapters: ["office"], processes: [...ALL_PROCESSES] },
      { adapters: ["bridge", "crew"], processes: ["registry", "router"] },
    ));
    central.writeVessel("1", { Name: NAME });
    await until(async () => (await central.link("vessel:1")).name === NAME);
  });

  it("sees a link go down, finds what waits for it, and sees it drain", async () => {
    const page = await open(central);
    const row = page.getByRole("row").filter({ hasText: NAME });
    await shows(row, /vessel:1 Up/);

    vessel.relay.refuse();
    await shows(row, /vessel:1 Down the connection was lost/);
    await sendAll(central, "office", "vessel:1/bridge", Array(249).fill("orders"));
    await send(central, "office", "vessel:1/bridge", "urgent", { correlationId: "voyage-41" });
    await shows(row.locator("[data-label='Waiting here']"), /^250 /);
    await shows(row.locator("[data-label='Waiting there']"), /^0 reported/);
    await shows(card(page, "Sites and links"), /Down 250 waiting/);
    await shows(tab(page, "Fleet"), "Fleet 1");

    await tab(page, "Find").click();
    await page.getByRole("searchbox").fill("voyage-41");
    await page.keyboard.press("Enter");
    await shows(card(page, "On this site"), /Waiting For .+, in the outbox to vessel:1/);

    await tab(page, "Fleet").click();
    vessel.relay.restore();
    await shows(row, /vessel:1 Up/);
    await shows(row.locator("[data-label='Waiting here']"), /^0$/);
    expect(await receive(vessel, "bridge", 250)).toHaveLength(250);
  });

  it("pauses a link, shows what waits aboard, resumes, caps and plots it", async () => {
    const page = await open(central, "link?site=vessel:1");
    await button(page, "Pause").click();
    await button(page, "Resume").waitFor();
    expect((await central.link("vessel:1")).paused).toBe(true);
    await sendAll(vessel, "crew", "central/office", Array(30).fill("held"));
    await shows(page.getByRole("main"), /Waiting there 30 oldest .+, reported/);
    await button(page, "Resume").click();
    await receive(central, "office", 30);
    await button(page, "Pause").waitFor();

    await page.getByLabel("Rate cap").fill("fast");
    await button(page, "Save limits").click();
    await shows(page.getByRole("alert"), 'Rate cap: "fast" is not a size');
    await page.getByLabel("Rate cap").fill("64kB");
    await button(page, "Save limits").click();
    await expect.poll(() => central.link("vessel:1")).toMatchObject({ paused: false, rateCapBytesPerSecond: 64_000n });
    await expect.poll(() => page.getByLabel("Rate cap").inputValue()).toBe("64 kB");
    await button(page, "Reset to configured").click();
    await expect.poll(() => central.link("vessel:1")).toMatchObject({ rateCapBytesPerSecond: 0n });
    await expect.poll(() => page.locator("figure canvas").count(), { timeout: 60_000 }).toBe(2);
  });

  it("explains a test message, and sends it", async () => {
    const page = await open(central, "send");
    await page.getByLabel("To site").fill("vessel:2");
    await page.getByLabel("To adapter").fill("bridge");
    await shows(card(page, "Where it would go"), "It would fail as BAD_SITE");
    await page.getByLabel("To site").fill("vessel:1");
    await shows(card(page, "Where it would go"), "The outbox to vessel:1");
    await page.getByLabel("Body").fill("hello, Ægir");
    await button(page, "Send").click();
    const [message] = await receive(vessel, "bridge");
    expect(textOf(message)).toBe("hello, Ægir");
    await shows(card(page, "Sent"), message.id);
  });

  it("shows airtime by adapter, and exports it with names as text", async () => {
    await sendAll(vessel, "bridge", "central/office", Array(40).fill("position"));
    await receive(central, "office", 40);
    const page = await open(central, "airtime");
    await shows(card(page, "By adapter").getByRole("row", { name: "bridge" }), / 40$/);
    await shows(card(page, "By link"), NAME);
    const csv = await downloaded(page, button(page, "Export CSV"));
    expect(csv).toMatch(/"vessel:1","","'=HYPERLINK\(""x""\) <b>Heron<\/b>","bridge",40,\d+,\d+\r\n/);
  });

  it("shows an inbox's depth, and a registration error with its file and mend", async () => {
    await sendAll(central, "office", "central/office", ["a", "b", "c"]);
    central.write("config/drex-shared/adapters/crew.json", '{\n"Name": "crew",\n}');
    const page = await open(central, "adapters");
    await shows(page.getByRole("row", { name: /^office/ }), /No consumer direct feedback 3 0/);
    await shows(card(page, "1 registration problem"), /adapters\/crew\.json line \d.*invalid JSON.* Mend: \w+/i);
  });

  it("asks for nothing while it is hidden", async () => {
    const page = await open(central, "adapters");
    await page.clock.install();
    await page.reload();
    await card(page, "1 adapter").waitFor();
    const setHidden = (value) =>
      page.evaluate((value) => void Object.defineProperty(document, "hidden", { value, configurable: true }), value);
    await setHidden(true);
    await page.evaluate(() => {
      const { fetch } = window;
      window.calls = 0;
      window.fetch = (...call) => ++window.calls && fetch(...call);
    });
    await page.clock.fastForward("10:00");
    expect(await page.evaluate("calls")).toBe(0);
    await setHidden(false);
    await page.clock.fastForward("00:01");
    expect(await page.evaluate("calls")).toBeGreaterThan(0);
  });

  it("keeps the last picture, marked as old, while the Router is down, and the airtime after it", async () => {
    const page = await open(central, "adapters");
    await card(page, "1 adapter").waitFor();
    await central.kill("router");
    await shows(page.getByRole("alert"), /Not current: .* ago/);
    await shows(card(page, "1 adapter"), "office");
    await central.start("router");
    await page.getByRole("alert").waitFor({ state: "detached" });
    await tab(page, "Airtime").click();
    await shows(card(page, "By adapter").getByRole("row", { name: "bridge" }), / 40$/);
  });

  it("folds a flood of alarms", async () => {
    const page = await open(central);
    await page.route("**/GetStatus", async (route) => {
      const alarms = Array.from({ length: 200 }, (_, index) => ({ detail: `alarm ${index}` }));
      await route.fulfill({ json: { status: { site: "central", alarms } } });
    });
    await page.getByText("197 more problems").waitFor();
    expect(await page.getByRole("alert").count()).toBe(3);
    await page.getByText("197 more problems").press("Enter");
    expect(await page.getByRole("alert").count()).toBe(200);
  });

  it("stays usable with 1,000 vessels, worst first", async () => {
    for (let imo = 2; imo <= 1000; imo++) central.writeVessel(String(imo));
    await expect.poll(async () => (await central.status()).links.length, { timeout: 60_000 }).toBe(1000);
    await send(central, "office", "vessel:777/bridge", "anyone there?");
    const page = await open(central);
    const links = card(page, "Links, worst first");
    await shows(links, "1–50 of 1,000");
    await shows(links.getByRole("row").nth(1), /vessel:777 Down/);
    await page.keyboard.press("/");
    await page.keyboard.type("vessel:42");
    await expect.poll(() => links.getByRole("link").count()).toBe(11);
  });

  it("fits a phone on every page, in the dark", async () => {
    const page = await open(central, "", { viewport: { width: 360, height: 700 }, colorScheme: "dark" });
    for (const path of ["fleet", "link?site=vessel:1", "airtime", "adapters", "failures", "find?id=x", "send"]) {
      await page.evaluate((hash) => location.assign(hash), `#/${path}`);
      await page.locator(".card").first().waitFor();
      await expect.poll(() => page.locator(".loading").count()).toBe(0);
      expect(await page.evaluate(() => document.documentElement.scrollWidth), path).toBe(360);
    }
    expect(await page.locator("html").getAttribute("data-theme")).toBe("dark");
  });
});
