import { createRequire } from "node:module";

/** This release of Fairlead. */
export const VERSION: string = createRequire(import.meta.url)("fairlead/package.json").version;
