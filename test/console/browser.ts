import { readFile } from "node:fs/promises";
import { type Browser, type BrowserContextOptions, chromium, type Locator, type Page } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { findProgram, needs, type Site } from "../support/index.ts";

export const hasChromium = needs("chromium", "apt-get install chromium");

export const ALL_PROCESSES = ["registry", "router", "feedback", "gateway"] as const;

/**
 * One Chromium for a file's tests. It gives a function that opens a site's console in a fresh profile. Every test
 * fails if its page throws, breaks the content security policy, or asks any other origin for anything.
 */
export function useConsole(): (site: Site, path?: string, options?: BrowserContextOptions) => Promise<Page> {
  let browser: Browser;
  beforeAll(async () => {
    const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
    browser = await chromium.launch({ executablePath: findProgram("chromium"), args });
  });
  afterAll(() => browser?.close());

  return async (site, path = "", options = {}) => {
    const origin = `${site.settings.auth ? "https" : "http"}://${site.address("gateway")}`;
    // The site's certificate comes from the test's own authority.
    const context = await browser.newContext({ ignoreHTTPSErrors: true, ...options });
    const page = await context.newPage();
    page.setDefaultTimeout(60_000);
    const faults: string[] = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
    page.on("request", (request) => request.url().includes(origin) || faults.push(request.url()));
    onTestFinished(async ({ task }) => {
      if (task.result?.state === "fail") console.error(`The page showed:\n${await page.locator("body").innerText()}`);
      await context.close();
      expect(faults).toEqual([]);
    });
    await page.goto(`${origin}/#/${path}`);
    return page;
  };
}

export const button = (within: Page | Locator, name: string | RegExp) =>
  within.getByRole("button", { name, exact: true });
export const card = (page: Page, name: string | RegExp) => page.getByRole("region", { name, exact: true });
export const tab = (page: Page, name: string) => page.getByRole("navigation").getByRole("link", { name });

/** Waits until an element's text, with its white space folded, matches. */
export async function shows(element: Locator, pattern: string | RegExp): Promise<void> {
  const text = async () => (await element.allInnerTexts()).join(" ").replace(/\s+/g, " ");
  await expect.poll(text, { timeout: 60_000, interval: 100 }).toMatch(pattern);
}

/** Clicks, and gives the text of the file that this downloads. */
export async function downloaded(page: Page, trigger: Locator): Promise<string> {
  const [download] = await Promise.all([page.waitForEvent("download"), trigger.click()]);
  return readFile(await download.path(), "utf8");
}
