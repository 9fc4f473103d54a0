import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { expect, it } from "vitest";
import { LinkState, LinkStatusSchema, SiteStatusSchema } from "../../gen/fairlead/v1/status_pb.ts";
import { DAY_MS } from "../../lib/units.ts";
import { concernsOf, conditionOf, drainOf, oldestOf, rankLinks } from "./health.ts";

const NOW = 1000 * DAY_MS;
const HOUR = 3_600_000n;
const seen = (daysAgo) => ({ lastSeenAt: timestampFromMs(NOW - daysAgo * DAY_MS) });
const up = (fields) =>
  create(LinkStatusSchema, { up: true, state: LinkState.UP, stateAgeMs: HOUR, ...seen(0), ...fields });
const down = (fields) => create(LinkStatusSchema, { state: LinkState.DOWN, ...fields });

it.each([
  ["up", up({ waiting: 3n, oldestAgeMs: 400n })],
  ["draining", up({ waiting: 3n, oldestAgeMs: HOUR, sentBytesPerSecond: 2000 })],
  ["draining", up({ remote: { waiting: 900n, oldestAgeMs: HOUR } })],
  ["draining", up({ waiting: 3n, oldestAgeMs: HOUR, stateAgeMs: 1000n })],
  ["stalled", up({ waiting: 3n, oldestAgeMs: HOUR, sentBytesPerSecond: 2 })],
  ["paused", up({ state: LinkState.PAUSED, waiting: 3n, oldestAgeMs: HOUR })],
  ["unseen", down({})],
  ["down", down({ waiting: 1n })],
  ["down", down({ upstream: true })],
  ["refused", down({ state: LinkState.REFUSED })],
])("calls a link %s (%#)", (condition, link) => {
  expect(conditionOf(link)).toBe(condition);
});

it("ranks the worst first, and healthy links by name", () => {
  const links = [
    up({ name: "Hull 10", waiting: 9n, oldestAgeMs: 300n }),
    up({ name: "Hull 9" }),
    down({ name: "a day", ...seen(1) }),
    up({ name: "limited", state: LinkState.LIMITED }),
    down({ name: "a week", ...seen(7) }),
    down({ name: "refused", state: LinkState.REFUSED }),
  ];
  const names = rankLinks(links, NOW).map(({ link }) => link.name);
  expect(names).toEqual(["refused", "a week", "a day", "limited", "Hull 9", "Hull 10"]);
});

it("raises what is wrong with the site itself, and nothing on a sound one", () => {
  const sound = {
    store: { usedBytes: 1n, quotaBytes: 100n },
    breakers: [{ name: "registry" }, { name: "upstream", open: true }],
    problems: [{ warning: true }],
  };
  expect(concernsOf(create(SiteStatusSchema, sound), NOW)).toEqual([]);
  const ailing = create(SiteStatusSchema, {
    store: { usedBytes: 90n, quotaBytes: 100n },
    breakers: [{ name: "rabbitmq", open: true, reason: "ECONNREFUSED" }],
    certificateExpiresAt: timestampFromMs(NOW + 3 * DAY_MS),
    problems: [{}],
  });
  expect(concernsOf(ailing, NOW).map(({ text }) => text)).toEqual([
    "the Router cannot use rabbitmq: ECONNREFUSED",
    "the store holds 90 B of its 100 B; drain it or raise --quota",
    "this site's certificate expires in 3 d; issue a new one",
    "the registration files have 1 error",
  ]);
});

it("gives the oldest message of either end, and ages a silent vessel's report", () => {
  const remote = { waiting: 5n, oldestAgeMs: 1000n, reportedAt: timestampFromMs(NOW - DAY_MS) };
  expect(oldestOf(up({ remote: { waiting: 0n } }), NOW)).toBeUndefined();
  expect(oldestOf(up({ remote, waiting: 1n, oldestAgeMs: 2000n }), NOW)).toEqual({ ms: 2000, there: false });
  expect(oldestOf(down({ remote, waiting: 1n, oldestAgeMs: 2000n }), NOW)).toEqual({ ms: DAY_MS + 1000, there: true });
});

it("times the other end's backlog only while it arrives", () => {
  const arriving = { remote: { waiting: 600n }, received: 100n, receivedBytes: 2000n, receivedBytesPerSecond: 400 };
  expect(drainOf(up(arriving))).toEqual({ ms: 30_000, there: true });
  expect(drainOf(up({ ...arriving, waiting: 1n, drainMs: 40_000n }))).toEqual({ ms: 40_000, there: false });
  expect(drainOf(up({ ...arriving, receivedBytesPerSecond: 0 }))).toBeUndefined();
  expect(drainOf(down(arriving))).toBeUndefined();
});
