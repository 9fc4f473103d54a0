import { expect, it, onTestFinished } from "vitest";
import { FairleadError } from "../lib/errors.ts";
import { connect, withFlagAtFault } from "./site-connection.ts";

it("says where a missing token goes, and leaves other errors alone", () => {
  const site = connect({ at: "127.0.0.1:7400" });
  onTestFinished(site.close);
  const missing = new FairleadError("UNAUTHENTICATED", "this site needs a bearer token", { reason: "NO_TOKEN" });
  expect(withFlagAtFault(missing, site)).toMatchObject({
    code: "UNAUTHENTICATED",
    message: expect.stringContaining("--token or FAIRLEAD_TOKEN"),
  });
  const other = new FairleadError("NOT_FOUND", "no such failure");
  expect(withFlagAtFault(other, site)).toBe(other);
});
