import { expect, it } from "vitest";
import { Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { KIB } from "../../lib/units.ts";
import { send } from "../support/index.ts";
import { testMesh } from "../support/use-mesh.ts";

it("one tenant's backlog, however it is spread, leaves the other room in the store at every priority", async () => {
  const adapters = ["a", "b", "c"].map((Name) => ({ Name, Tenants: ["*"] }));
  const processes = ["registry", "router"] as const;
  const options = { adapters, tenants: ["acme", "beta"], settings: { quota: "4MiB" }, processes: [...processes] };
  const cloud = await testMesh().site("cloud", options);
  const attempt = (tenant, to, priority) =>
    send(cloud, "a", to, Buffer.alloc(40 * KIB), { tenant, priority }).then(
      () => "accepted",
      ({ reason }) => reason,
    );
  const everyWay = ["central/app", "cloud/a", "cloud/b", "cloud/c"].flatMap((to) =>
    [Priority.LOW, Priority.NORMAL, Priority.HIGH].map((priority) => [to, priority]),
  );
  let accepted = 0;
  for (const way of everyWay) while ((await attempt("acme", ...way)) === "accepted") accepted++;
  expect(accepted).toBeGreaterThan(50);
  for (const way of everyWay.slice(0, 3)) expect(await attempt("beta", ...way)).toBe("accepted");
});
