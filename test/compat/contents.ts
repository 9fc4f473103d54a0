// What the fixtures hold. Every release's fixtures are checked against this, so it only ever grows.
import { createHash } from "node:crypto";
import { fileURLToPath } from "node:url";
import { Area, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { direct, type MessageFields } from "../support/index.ts";

/** Holds a folder for each release, named by its version. */
export const FIXTURES = fileURLToPath(new URL("../fixtures/releases/", import.meta.url));

export const ADAPTER = { Name: "app", Broadcast: { Enable: true, Topics: ["news.#"] } };

/** Long enough that the delayed message is still waiting when a much later release opens the folder. */
export const SETTINGS = { maxTtl: "3650d" };
export const DELAY_MS = 3650n * 86_400_000n;

/** Does not compress, so it crosses in pieces. */
export const LARGE_BODY = createHash("shake256", { outputLength: 200_000 }).update("large").digest();

export const READINGS = Array.from({ length: 200 }, (_, index) => `{"reading":${index},"unit":"knots"}`);

export const FIELDS = { correlationId: "c-1", messageId: "m-1", contentType: "text/plain", headers: { näme: "välue" } };

/** Messages of every priority and kind, for the adapter at `site`. */
export function assorted(site: string): MessageFields[] {
  const to = `${site}/app`;
  const reach = site === "central" ? { central: Area.WIDE } : { vessel: Area.WIDE };
  return [
    direct("app", to, "high", { priority: Priority.HIGH, ttlMs: DELAY_MS, ...FIELDS }),
    ...READINGS.map((body) => direct("app", to, body)),
    direct("app", to, "low", { priority: Priority.LOW, replaceKey: "latest" }),
    { source: { adapter: "app" }, broadcast: { topic: "news.today", ...reach }, body: Buffer.from("news") },
  ];
}
