import { afterEach, expect, it, vi } from "vitest";
import { Inflow } from "../../services/router/link/inflow.ts";
import { Marks } from "../../services/router/link/marks.ts";
import { simulate } from "./simulate.ts";

afterEach(() => vi.restoreAllMocks());

it.each([1, 101])("keeps every promise under the hundred seeds from %i", { timeout: 600_000 }, async (first) => {
  let accepted = 0;
  for (let seed = first; seed < first + 100; seed++) {
    const run = await simulate(seed);
    if (run.broken !== undefined) expect.fail(run.tell());
    accepted += run.accepted;
    await new Promise(setImmediate);
  }
  expect(accepted).toBeGreaterThan(5000);
});

it("tells the same story each time from one seed", async () => {
  const [first, again, other] = [await simulate(7), await simulate(7), await simulate(8)];
  expect(again.tell("all")).toBe(first.tell("all"));
  expect(other.tell("all")).not.toBe(first.tell("all"));
});

/** The first promise that a tampered Router is caught breaking. */
async function caught(tamper?: Parameters<typeof simulate>[1]) {
  for (let seed = 1; seed <= 200; seed++) {
    const { broken } = await simulate(seed, tamper);
    if (broken !== undefined) return broken.promise;
  }
  return undefined;
}

it("catches a link that acknowledges before its commit", async () => {
  const { state } = Inflow.prototype;
  const counts = new WeakMap();
  const acknowledge = ({ connection }) => {
    const send = Object.getPrototypeOf(connection).send.bind(connection);
    connection.send = (frame) => frame.kind?.case === "ack" || send(frame);
    counts.set(connection, (counts.get(connection) ?? 0n) + 1n);
    send({ kind: { case: "ack", value: counts.get(connection) } });
  };
  vi.spyOn(Inflow.prototype, "state").mockImplementation(function () {
    acknowledge(this);
    state.call(this);
  });
  expect(["lost", "notice"]).toContain(await caught());
});

it("catches a Router that answers a sender before its commit", async () => {
  const answerAtOnce = ({ router: { publisher } }) => {
    const publish = publisher.publish.bind(publisher);
    publisher.publish = async (drafts, ...rest) => {
      publish(drafts, ...rest).catch(() => {});
      return drafts.map(() => ({ origin: "early", serial: 0 }));
    };
  };
  expect(await caught(answerAtOnce)).toBe("lost");
});

it("catches a link that does not suppress duplicates", async () => {
  const { get } = Marks.prototype;
  vi.spyOn(Marks.prototype, "get").mockImplementation(function (rank) {
    return { ...get.call(this, rank), epoch: "", position: 0 };
  });
  expect(["once", "notice"]).toContain(await caught());
});
