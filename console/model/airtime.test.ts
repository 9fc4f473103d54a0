import { create } from "@bufbuild/protobuf";
import { expect, it } from "vitest";
import { AirtimeSchema } from "../../gen/fairlead/v1/status_pb.ts";
import { dayByDay, lastDays } from "./airtime.ts";

it("lists quiet days after the first use, and none before it", () => {
  const sums = ["2026-02-27", "2026-03-01"].map((day) => create(AirtimeSchema, { day, wireBytes: 5n }));
  expect(dayByDay(sums, lastDays(7, Date.UTC(2026, 2, 2))).map(({ key, wireBytes }) => `${key} ${wireBytes}`)).toEqual([
    "2026-03-02 0",
    "2026-03-01 5",
    "2026-02-28 0",
    "2026-02-27 5",
  ]);
});
