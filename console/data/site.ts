import { createContext } from "preact";
import { useContext } from "preact/hooks";
import type { SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import type { Query } from "./query.ts";

/** What every page shares. */
export interface Site {
  status: Query<SiteStatus>;
  /** The failures in the ledger that have not been replayed. */
  failures: Query<bigint>;
  /** False for the read-only role. The site enforces it; the console only spares the operator a refusal. */
  mayChange: boolean;
}

export const SiteContext = createContext<Site | undefined>(undefined);

export function useSite(): Site {
  const site = useContext(SiteContext);
  if (site === undefined) throw new Error("a page is drawn outside the shell");
  return site;
}
