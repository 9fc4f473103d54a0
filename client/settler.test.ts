import { beforeEach, expect, it, vi } from "vitest";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { Settler } from "./settler.ts";

beforeEach(() => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  return () => vi.useRealTimers();
});

function settling(prefetch) {
  const calls = [];
  const session = {
    async settle(verdicts) {
      calls.push(verdicts.flatMap(({ tags }) => tags));
      return [];
    },
  };
  const settler = new Settler(session, prefetch, () => {});
  const take = (tag, orderKey = "") => settler.take({ tag, parts: { head: { message: { orderKey } } } });
  return { calls, settler, take };
}

it("lets acknowledgements that nothing waits for share a call", async () => {
  const { calls, take } = settling(100);
  const deliveries = [take(1), take(2)];
  for (const delivery of deliveries) {
    delivery.settle(Outcome.ACK);
    for (const _ of [1, 2, 3]) await new Promise(setImmediate);
  }
  expect(calls).toEqual([]);
  vi.runAllTimers();
  await deliveries[0].outcome;
  expect(calls).toEqual([[1, 2]]);
});

it.each([
  ["holds a quarter of the prefetch", { prefetch: 4 }],
  ["holds an order key", { orderKey: "k" }],
  ["is a retry", { outcome: Outcome.RETRY }],
  ["is awaited", { next: (delivery) => delivery.confirmed() }],
  ["is flushed", { next: (_, settler) => settler.flushed() }],
])("sends at once an outcome that %s", async (_, { prefetch = 100, orderKey, outcome = Outcome.ACK, next }) => {
  const { calls, settler, take } = settling(prefetch);
  const delivery = take(1, orderKey);
  delivery.settle(outcome);
  next?.(delivery, settler);
  await delivery.outcome;
  expect(calls).toEqual([[1]]);
});
