import { it } from "vitest";
import { connect } from "../../client/index.ts";
import { formatAddress } from "../../lib/address.ts";
import { causeName } from "../../lib/routing/notice.ts";
import { until } from "../support/until.ts";

export const VESSEL = "vessel:1";
const PAIRS = 44;

/** Each test gets an `app` on the vessel and a `service` at Central of its own, so tests can share a mesh. */
export function adaptersOf(site) {
  const name = site === VESSEL ? "app" : "service";
  return [
    ...Array.from({ length: PAIRS }, (_, n) => ({
      name: `${name}${n}`,
      topics: [`t${n}.#`],
      capabilities: [`skill${n}`],
    })),
    { name: "deaf", direct: false, feedback: false },
  ];
}

/** The same, as registration files. */
export function filesOf(site) {
  return adaptersOf(site).map(({ name, topics, capabilities, direct = true }) => ({
    Name: name,
    Direct: { Enable: direct, EnableFeedback: direct },
    ...(topics && { Broadcast: { Enable: true, Topics: topics }, Capabilities: capabilities }),
  }));
}

/** The world of two real sites, which `sites` has by name once the tests run. */
export function worldOf(sites, at) {
  return {
    at,
    async cut() {
      sites[VESSEL].relay.refuse();
      await until(async () => !(await sites[VESSEL].link()).up);
    },
    restore: () => sites[VESSEL].relay.restore(),
    async failures(site) {
      const { entries } = await sites[site].feedback.call.listFailures({ pageSize: 1000 });
      return entries.map(({ failure: { cause, detail, message } }) => ({
        cause: causeName(cause),
        detail,
        target: formatAddress(message.target),
      }));
    },
  };
}

/**
 * Makes the function that declares a test. `world` has `at(site)`, which gives a transport, `cut()`, `restore()` and
 * `failures(site)`, which gives `{ cause, detail, target }` for each message in that site's ledger.
 */
export function scenariosOf(world) {
  let count = 0;
  const declare = (test) => (title, body) => {
    const n = count++;
    if (n >= PAIRS) throw new Error("raise PAIRS");
    test(title, async ({ expect, onTestFinished }) => {
      const errors = [];
      const open = (site, adapter, options) => {
        const client = connect(adapter, {
          transport: world.at(site),
          onError: (error) => errors.push(error),
          ...options,
        });
        onTestFinished(() => client.close());
        return client;
      };
      await body({
        expect,
        errors,
        open,
        newApp: (options) => open(VESSEL, `app${n}`, options),
        newService: (options) => open("central", `service${n}`, options),
        app: open(VESSEL, `app${n}`),
        service: open("central", `service${n}`),
        from: `${VESSEL}/app${n}`,
        to: `central/service${n}`,
        topic: `t${n}`,
        skill: `skill${n}`,
        failed: async () => (await world.failures("central")).filter(({ target }) => target === `central/service${n}`),
      });
    });
  };
  /** `alone` is for tests that cut the link or stop a process. */
  return Object.assign(declare(it.concurrent), { alone: declare(it) });
}

/** A promise that the test resolves. */
export function gate() {
  let open = () => {};
  const promise = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(promise, { open });
}

export async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

export const upTo = (count) => Array.from({ length: count }, (_, n) => n);
