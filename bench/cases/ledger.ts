import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { create, toJsonString } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type Failure, FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { type FailureFilter, FailureFilterSchema } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { silentLog } from "../../lib/log.ts";
import { OPEN_CALLER } from "../../lib/security/caller.ts";
import { DAY_MS, GIB } from "../../lib/units.ts";
import { addedEvents } from "../../services/feedback/events.ts";
import { Ledger } from "../../services/feedback/ledger.ts";
import { queryOf } from "../../services/feedback/query.ts";
import { entryOf, search } from "../../services/feedback/search.ts";
import { type Bench, defineCase, median, ratios, row } from "../framework/case.ts";

const SIZES = [1000, 1_000_000] as const;
const BATCH = 20_000;
const TRIES = 4;

/** Two floods that alternate and share no value, so a filter that mixes them has many candidates and no match. */
const FLOODS = [Cause.EXPIRED, Cause.BAD_APP].map((cause, n) => ({
  cause,
  source: { site: `vessel:flood-${n}`, adapter: "engine" },
  target: { site: n === 0 ? "central" : "cloud", adapter: "analytics" },
  tenant: n === 0 ? "" : "acme",
  correlationId: `stream-${n}`,
}));

/** Of every ten failures, four belong to each flood and two come from a fleet of 1,000 vessels. */
function failureOf(n: number, size: number, body: Buffer): Failure {
  const source = { site: `vessel:${Math.floor(n / 5) % 1000}`, adapter: "noon" };
  const stray = { cause: Cause.REJECTED, source, target: { site: "central", adapter: "reports" }, correlationId: "" };
  const { cause, ...fields } = n % 10 < 8 ? (FLOODS[n % 2] as (typeof FLOODS)[0]) : stray;
  const correlationId = n % 40 < 14 && n < size * 0.9 ? fields.correlationId : "";
  return create(FailureSchema, {
    id: `f-${n}`,
    cause,
    site: "central",
    detail: "the TTL ran out in the outbox",
    failedAt: timestampFromMs(Math.floor((n / size) * DAY_MS)),
    message: { ...fields, id: `0123456789abcdef-${n}`, correlationId, body },
  });
}

/** Every way to take each field from either flood or leave it out, then lookups by id and ranges of time. */
function filters(): FailureFilter[] {
  const choices = {
    cause: FLOODS.map(({ cause }) => cause),
    source: FLOODS.map(({ source }, n) => (n === 0 ? source.site : formatAddress(source))),
    target: FLOODS.map(({ target }, n) => (n === 0 ? formatAddress(target) : target.site)),
    tenant: ["acme"],
    message: FLOODS.map(({ correlationId }) => correlationId),
  };
  let all: object[] = [{}];
  for (const [field, values] of Object.entries(choices)) {
    all = all.flatMap((filter) => [filter, ...values.map((value) => ({ ...filter, [field]: value }))]);
  }
  const [since, until] = [0.1, 0.5].map((share) => timestampFromMs(share * DAY_MS));
  const others = [
    { ids: ["f-3", "f-500"] },
    { message: "0123456789abcdef-7" },
    { message: "unknown" },
    { source: "vessel:unknown" },
    { includeReplayed: true },
    { until },
    { since, until, cause: Cause.EXPIRED, source: "vessel:flood-0/engine" },
    { since, until, cause: Cause.BAD_APP, target: "central" },
    { since: timestampFromMs(DAY_MS) },
  ];
  return [...all, ...others].map((filter) => create(FailureFilterSchema, filter));
}

function fill(ledger: Ledger, size: number, { lines, log }: Bench): void {
  for (let start = 0; start < size; start += BATCH) {
    const numbers = Array.from({ length: Math.min(BATCH, size - start) }, (_, n) => start + n);
    ledger.apply(numbers.flatMap((n) => addedEvents(failureOf(n, size, lines[n % lines.length] as Buffer))));
    if (start > 0 && start % 200_000 === 0) log(`${start} failures recorded`);
  }
}

/** What ListFailures does, without gRPC, whose fixed cost would flatter the ratio. */
function firstPage(ledger: Ledger, filter: FailureFilter): { ms: number; entries: number } {
  const startedMs = performance.now();
  const { rows } = ledger.read((tables) =>
    search(tables, queryOf(filter, OPEN_CALLER), { order: "newest", limit: 100 }),
  );
  return { entries: rows.map(entryOf).length, ms: performance.now() - startedMs };
}

/** The best of a few tries on each ledger, taken in turn. */
function compare(small: Ledger, large: Ledger, filter: FailureFilter): { smallMs: number; largeMs: number } {
  const tries = Array.from({ length: TRIES }, () => [firstPage(small, filter), firstPage(large, filter)] as const);
  if (tries.some(([few, many]) => few.entries !== many.entries)) {
    throw new Error(`the pages differ in length for ${toJsonString(FailureFilterSchema, filter)}`);
  }
  return { smallMs: Math.min(...tries.map(([few]) => few.ms)), largeMs: Math.min(...tries.map(([, many]) => many.ms)) };
}

export default defineCase({
  title: "The first page of the ledger, with 1,000 and 1,000,000 entries",
  limitMs: 15 * 60_000,
  async run(bench) {
    const folder = mkdtempSync(join(tmpdir(), "fairlead-ledger-"));
    const limits = { ledgerRetention: DAY_MS, ledgerQuota: 100 * GIB };
    const [small, large] = SIZES.map((size) => new Ledger(join(folder, `${size}`), limits, silentLog)) as [
      Ledger,
      Ledger,
    ];
    try {
      fill(small, SIZES[0], bench);
      const startedMs = performance.now();
      fill(large, SIZES[1], bench);
      const perSecond = (SIZES[1] * 1000) / (performance.now() - startedMs);
      const all = filters();
      const runs = await bench.repeat(async () => all.map((filter) => compare(small, large, filter)));
      const each = runs.map((run) => run.map(({ smallMs, largeMs }) => largeMs / smallMs));
      const [few, many] = [runs.map(([first]) => first?.smallMs ?? 0), runs.map(([first]) => first?.largeMs ?? 0)];
      const worst = each.map((run) => Math.max(...run));
      return [
        row("No filter, 1,000 entries", "ms", few),
        row("No filter, 1,000,000 entries", "ms", many),
        row("No filter, 1,000,000 against 1,000", "×", ratios(many, few), { atMost: 2 }),
        row(`Median of ${all.length} filters`, "×", each.map(median), { atMost: 2 }),
        row(`Worst of ${all.length} filters`, "×", worst, { atMost: 2 }, "pages of equal length, from a warm cache"),
        row("Recording", "failures/s", perSecond, undefined, `in commits of ${BATCH.toLocaleString("en-US")}`),
        row("On disk, with the body", "B/failure", large.bytes / SIZES[1]),
      ];
    } finally {
      small.close();
      large.close();
      rmSync(folder, { recursive: true });
    }
  },
});
