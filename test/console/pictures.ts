// Photographs every page of the console against real sites: `npx tsx test/console/pictures.ts FOLDER [SECONDS]`.
// SECONDS is how long the fleet runs first. The README's picture is busy-fleet-light.png.
import { join } from "node:path";
import { chromium, type Page } from "playwright-core";
import { findProgram, Mesh, type Site } from "../support/index.ts";
import { stageFleet } from "./scene.ts";

const LOOKS = {
  light: { viewport: { width: 1280, height: 800 } },
  dark: { viewport: { width: 1280, height: 800 }, colorScheme: "dark" },
  phone: { viewport: { width: 375, height: 740 }, isMobile: true },
} as const;
const TABS = { fleet: "fleet", airtime: "airtime", adapters: "adapters", failures: "failures", send: "send" };

const [folder, seconds = "90"] = process.argv.slice(2);
if (folder === undefined) throw new Error("give the folder to write the pictures to");
const browser = await chromium.launch({ executablePath: findProgram("chromium") });
const mesh = new Mesh();

/** One thing's loading may start another's, so the page must be seen at rest a few times running. */
async function settled(page: Page): Promise<void> {
  await page.locator("h1").waitFor();
  for (let calm = 0; calm < 4; await page.waitForTimeout(150)) {
    calm = (await page.locator(".loading").count()) === 0 ? calm + 1 : 0;
  }
}

async function photograph(scene: string, site: Site, paths: Record<string, string>): Promise<void> {
  for (const [look, options] of Object.entries(LOOKS)) {
    const context = await browser.newContext(options);
    const page = await context.newPage();
    for (const [name, path] of Object.entries(paths)) {
      await page.goto(`${site.url("gateway")}/#/${path}`);
      await settled(page);
      await page.screenshot({ path: join(folder, `${scene}-${name}-${look}.png`), fullPage: true });
    }
    await context.close();
  }
}

try {
  const empty = await mesh.site("central", { processes: ["registry", "router", "feedback", "gateway"] });
  await photograph("empty", empty, { ...TABS, find: "find" });
  await empty.kill();

  const { central, vessels } = await stageFleet(mesh, Number(seconds));
  const { entries } = await central.feedback.call.listFailures({ filter: { message: "order-5521" } });
  const details = {
    link: `link?site=${vessels[0].name}`,
    failure: `failure?id=${entries[0].failure.id}`,
    find: "find?id=voyage-41",
  };
  await photograph("busy", central, { ...TABS, ...details });
  await photograph("vessel", vessels[0], { fleet: "fleet", link: "link?site=central" });
} finally {
  await Promise.all([browser.close(), mesh.close()]);
}
