import { describe, expect, it, vi } from "vitest";
import { saga } from "./saga.ts";

const never = () => new Promise(() => {});

/** A saga of the steps a, b and c, which log their actions and then do what `changes` says. */
function build(store, changes = {}, timeoutMs = undefined) {
  const log = [];
  const action = (name) => (data, context) => {
    log.push(name);
    data.actions++;
    return changes[name]?.(context);
  };
  const steps = ["a", "b", "c"].map((name) => ({
    name,
    run: action(name),
    compensate: action(`undo ${name}`),
    timeoutMs,
  }));
  return { log, ...saga("order", { store, steps }) };
}

const refuse = () => Promise.reject(new Error("refused"));

describe("a saga", () => {
  it("runs each step once, however often it is asked", async () => {
    const { run, log } = build(new Map());
    const results = [...(await Promise.all([run("1", { actions: 0 }), run("1", { actions: 0 })])), await run("1", {})];
    expect(results).toEqual(Array(3).fill({ status: "done", data: { actions: 3 } }));
    expect(log).toEqual(["a", "b", "c"]);
  });

  it("compensates in reverse when a step runs out of time", async () => {
    const signals = [];
    const hang = (context) => {
      signals.push(context.signal);
      return never();
    };
    const { run, log } = build(new Map(), { b: hang }, 20);
    const failure = { step: "b", message: "it took over 20 ms" };
    expect(await run("1", { actions: 0 })).toMatchObject({ status: "compensated", failure });
    expect([log, signals[0].aborted]).toEqual([["a", "b", "undo b", "undo a"], true]);
  });

  it("resumes after a crash in a step or in a compensation, under the same key", async () => {
    const store = new Map([["other/1", "not ours"]]);
    const keys = [];
    const first = build(store, { b: ({ key }) => keys.push(key) && never() });
    void first.run("1", { actions: 0 });
    await expect.poll(() => first.log).toEqual(["a", "b"]);
    const second = build(store, { b: ({ key }) => keys.push(key), c: refuse, "undo b": never });
    void second.resume();
    await expect.poll(() => second.log).toEqual(["b", "c", "undo c", "undo b"]);
    const third = build(store);
    const failure = { step: "c", message: "refused" };
    expect(await third.resume()).toEqual(new Map([["1", { status: "compensated", failure, data: { actions: 6 } }]]));
    expect([third.log, keys[0]]).toEqual([["undo b", "undo a"], keys[1]]);
    expect((await third.resume()).size).toBe(0);
  });

  it("keeps a run whose compensation goes on failing, to be resumed", async ({ onTestFinished }) => {
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    const store = new Map();
    const { run, log } = build(store, { a: refuse, "undo a": refuse });
    const [error] = await Promise.all([run("1", { actions: 0 }).catch((error) => error), vi.runAllTimersAsync()]);
    expect([error.reason, log.length]).toEqual(["COMPENSATION_FAILED", 6]);
    expect((await build(store).resume()).get("1").status).toBe("compensated");
  });

  it("refuses steps that a stored run could not find", async () => {
    const step = { name: "a", run() {} };
    expect(() => saga("order", { store: new Map(), steps: [step, step] })).toThrow('two are named "a"');
    const store = new Map([["order/1", JSON.stringify({ status: "running", step: "gone", data: {} })]]);
    await expect(build(store).resume()).rejects.toThrow('the step "gone", which the saga no longer has');
  });
});
