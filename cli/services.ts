import type { StartService } from "../lib/process/run.ts";

export const SERVICE_NAMES = ["registry", "router", "feedback", "gateway"] as const;
export type ServiceName = (typeof SERVICE_NAMES)[number];

function entryOf(name: ServiceName): URL {
  return new URL(`../services/${name}/start.js`, import.meta.url);
}

/** A process loads the code of its own service alone. */
export async function loadService(name: ServiceName): Promise<StartService> {
  return (await import(entryOf(name).href))[`start${name.replace(/^./, (letter) => letter.toUpperCase())}`];
}
