import { beforeAll, describe, expect, it } from "vitest";
import { type Site, send } from "../support/index.ts";
import { createToken, revokeToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";
import { ALL_PROCESSES, button, card, hasChromium, shows, tab, useConsole } from "./browser.ts";

describe.skipIf(!hasChromium)("the console of a site that asks for tokens", () => {
  const mesh = useMesh();
  const open = useConsole();
  let site: Site;
  let tokens: Record<string, string>;

  beforeAll(async () => {
    const options = { adapters: ["office"], vessels: ["1"], processes: [...ALL_PROCESSES], settings: { auth: true } };
    site = await secureSite(mesh, "central", options);
    await site.knows("office");
    tokens = {
      admin: createToken(site, "admin", "duty"),
      readOnly: createToken(site, "read-only", "wall"),
      adapter: createToken(site, "adapter", "office"),
    };
  });

  async function signIn(page, token) {
    await page.getByLabel("Token").fill(token);
    await button(page, "Sign in").click();
  }

  it("lets in an admin alone, until the token is revoked", async () => {
    const page = await open(site, "link?site=vessel:1");
    await signIn(page, "guess");
    await shows(page.getByRole("alert"), /token/);
    await signIn(page, tokens.adapter);
    await shows(page.getByRole("alert"), "use an admin or read-only token");
    await signIn(page, ` ${tokens.admin} `);
    await button(page, "Pause").click();
    await expect.poll(async () => (await site.link("vessel:1")).paused).toBe(true);
    await page.reload();
    await button(page, "Resume").waitFor();

    revokeToken(site, tokens.admin);
    await button(page, "Sign in").waitFor();
    await shows(page.getByRole("alert"), /token/);
    expect(await page.evaluate(() => sessionStorage.length + localStorage.length)).toBe(0);
  });

  it("shows the read-only role everything, and lets it change nothing", async () => {
    await send(site, "office", "central/nobody", "lost");
    const page = await open(site, "link?site=vessel:1");
    await signIn(page, tokens.readOnly);
    await shows(page.getByRole("banner").first(), "Read-only");
    const disabled = async (...names) => {
      for (const name of names)
        expect(await button(page.getByRole("main"), name).isDisabled(), String(name)).toBe(true);
    };
    await disabled(/Pause|Resume/, "Save limits", "Reset to configured");
    await tab(page, "Adapters").click();
    await disabled("Register adapter…");
    await tab(page, "Send").click();
    await disabled("Send");
    await tab(page, "Failures").click();
    await card(page, "1 failure").waitFor();
    await disabled("Replay all…", "Purge all…");
    expect(await button(page, "Export all…").isEnabled()).toBe(true);

    await button(page, "Sign out").click();
    await page.reload();
    await button(page, "Sign in").waitFor();
  });
});
