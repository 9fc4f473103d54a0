import { sleep } from "../../lib/clock.ts";
import type { Site } from "./site.ts";

export interface Faults {
  /** Added to the time of day. */
  clockShiftMs?: number;
  /** Names that end in `.test` fail to resolve. Otherwise they are 127.0.0.1. */
  lookupFails?: boolean;
}

/** Sets a site's faults. The first call must come before it starts; later ones reach its running processes. */
export async function setFaults(site: Site, faults: Faults): Promise<void> {
  site.env.FAULTS_FILE = site.write("faults.json", faults);
  site.env.NODE_OPTIONS = `--import=${new URL("./faults.mjs", import.meta.url)}`;
  // A process reads the file again when its copy is 10 ms old.
  await sleep(15);
}
