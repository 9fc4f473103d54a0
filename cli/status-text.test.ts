import { create } from "@bufbuild/protobuf";
import { expect, it } from "vitest";
import { SiteStatusSchema } from "../gen/fairlead/v1/status_pb.ts";
import { statusLines } from "./status-text.ts";

it("does not tell one tenant's operator that the site has no adapters", () => {
  const lastLine = (fields) => statusLines(create(SiteStatusSchema, { site: "cloud", ...fields }), 0).at(-1);
  expect(lastLine({ store: {} })).toMatch(/^No adapters: put a file/);
  expect(lastLine({})).toMatch(/^No adapter serves this tenant alone/);
});
