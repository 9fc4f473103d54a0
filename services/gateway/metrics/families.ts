import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { CauseCount } from "../../../gen/fairlead/v1/feedback_pb.ts";
import { CauseSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Breaker, GetProcessResponse } from "../../../gen/fairlead/v1/process_pb.ts";
import {
  type Histogram,
  type InboxStatus,
  LinkStateSchema,
  type SiteStatus,
} from "../../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../../lib/address.ts";
import { inboxKindOf } from "../../../lib/routing/queue.ts";

/** What one scrape learnt. What a process did not answer is undefined, and has no samples. */
export interface Readings {
  processes: Record<string, GetProcessResponse | undefined>;
  status: SiteStatus | undefined;
  ledger: CauseCount[] | undefined;
  certificateExpiresAt: Timestamp | undefined;
}

type Labels = Record<string, string>;
type Value = number | bigint | boolean | undefined;

export interface Sample {
  labels: Labels;
  value: number;
  metricName?: string;
}

export interface Family {
  name: string;
  type: "gauge" | "counter" | "histogram";
  help: string;
  samples(readings: Readings): Sample[];
}

/** Makes the families that have a sample for each of some rows. A name that ends in `_total` is a counter's. */
function over<Row>(prefix: string, rowsOf: (readings: Readings) => [Labels, Row][] | undefined) {
  return (name: string, help: string, read: (row: Row) => Value): Family => ({
    name: `fairlead_${prefix}${name}`,
    type: name.endsWith("_total") ? "counter" : "gauge",
    help,
    samples: (readings) =>
      (rowsOf(readings) ?? []).flatMap(([labels, row]) => {
        const value = read(row);
        return value === undefined ? [] : [{ labels, value: Number(value) }];
      }),
  });
}

function single<Row>(row: Row | undefined): [Labels, Row][] {
  return row === undefined ? [] : [[{}, row]];
}

/** Every cause has a sample, since `increase` misses the first step of a series that was absent. */
function byCause(counts: CauseCount[] | undefined): [Labels, bigint][] | undefined {
  const causes = CauseSchema.values.filter(({ number }) => number !== 0);
  return (
    counts &&
    causes.map(({ localName, number }) => [
      { cause: localName },
      counts.find(({ cause }) => cause === number)?.count ?? 0n,
    ])
  );
}

function histogram(name: string, help: string, read: (status: SiteStatus) => Histogram | undefined): Family {
  const samplesOf = ({ bounds, counts, sum }: Histogram): Sample[] => {
    let count = 0;
    const buckets = [...bounds, "+Inf"].map((bound, index) => {
      count += Number(counts[index] ?? 0);
      return { metricName: `fairlead_${name}_bucket`, labels: { le: String(bound) }, value: count };
    });
    return [
      ...buckets,
      { metricName: `fairlead_${name}_sum`, labels: {}, value: sum },
      { metricName: `fairlead_${name}_count`, labels: {}, value: count },
    ];
  };
  return {
    name: `fairlead_${name}`,
    type: "histogram",
    help,
    samples: ({ status }) => single(status && read(status)).flatMap(([, found]) => samplesOf(found)),
  };
}

function seconds(ms: bigint | number | undefined): number | undefined {
  return ms === undefined ? undefined : Number(ms) / 1000;
}

const process = over("process_", ({ processes }) =>
  Object.entries(processes).map(([name, report]) => [{ process: name }, report]),
);
const build = over("build_", ({ processes }) =>
  Object.entries(processes).map(([name, report]) => [{ process: name, version: report?.version ?? "" }, report]),
);
const breaker = over<Breaker>("breaker_", ({ processes }) =>
  Object.entries(processes).flatMap(([name, report]) =>
    (report?.breakers ?? []).map((each): [Labels, Breaker] => [{ process: name, breaker: each.name }, each]),
  ),
);
const site = over("", ({ status }) => single(status));
const totals = over("", ({ status }) => single(status?.totals));
const store = over("", ({ status }) => single(status?.store));
const failed = over("", ({ status }) => byCause(status?.totals?.failed));
const ledger = over("ledger_", ({ ledger }) => byCause(ledger));
const certificate = over("certificate_", ({ certificateExpiresAt }) => single(certificateExpiresAt));
const alarms = over("", ({ status }) => {
  const kinds = status?.alarms.map(({ kind }) => kind) ?? [];
  return [...new Set(kinds)].map((kind) => [{ kind }, kinds.filter((each) => each === kind).length]);
});
const adapter = over("adapter_", ({ status }) => status?.adapters.map((each) => [{ adapter: each.name }, each]));
const inbox = over<InboxStatus>("inbox_", ({ status }) =>
  status?.adapters.flatMap(({ name, inboxes }) =>
    inboxes.map((each): [Labels, InboxStatus] => [{ adapter: name, inbox: inboxKindOf(each.inbox) }, each]),
  ),
);
const link = over("link_", ({ status }) => status?.links.map((each) => [{ link: peerKey(each) }, each]));
const linkState = over("link_", ({ status }) =>
  status?.links.map((each) => {
    const state = LinkStateSchema.value[each.state]?.localName.toLowerCase() ?? "unspecified";
    return [{ link: peerKey(each), state }, each];
  }),
);

/** Every label is a registered name or one of a fixed few: no topic, id or other text that a sender chooses. */
// biome-ignore format: a row for each metric
export const FAMILIES: Family[] = [
  process("up", "Whether the process answered this scrape.", (it) => it !== undefined),
  process("uptime_seconds", "How long the process has run.", (it) => it?.uptimeSeconds),
  process("resident_bytes", "The process's resident memory.", (it) => it?.residentBytes),
  process("cpu_seconds_total", "Processor time used.", (it) => it?.cpuSeconds),
  process("store_bytes", "The size of the process's store on disk.", (it) => it?.storeBytes),
  build("info", "Always 1; the label is the process's release.", (it) => it && 1),
  breaker("open", "Whether calls to an upstream are being refused without a try.", (it) => it.open),
  alarms("alarms", "Things that need a person's attention.", (count) => count),
  site("registration_errors", "Errors in registration files.", (it) => it.problems.filter(({ warning }) => !warning).length),
  certificate("expiry_timestamp_seconds", "When the site's certificate expires.", (it) => it.seconds),

  totals("messages_accepted_total", "Messages accepted from this site's adapters.", (it) => it.accepted),
  totals("messages_refused_total", "Publishes refused.", (it) => it.refused),
  totals("messages_dropped_total", "Broadcasts that nobody wanted.", (it) => it.dropped),
  totals("messages_replaced_total", "Messages replaced by a newer one.", (it) => it.replaced),
  totals("messages_duplicate_total", "Messages that a link brought again, and that were left out.", (it) => it.duplicates),
  failed("messages_failed_total", "Messages that failed on this site.", (count) => count),
  store("messages_delayed", "Messages being held for their delay.", (it) => it.delayed),
  histogram("commit_seconds", "How long commits took, with their fsync.", (it) => it.totals?.commitSeconds),
  histogram("inbox_wait_seconds", "Time from entering an inbox to a gRPC consumer's acknowledgement.", (it) => it.totals?.inboxSeconds),

  adapter("sent_total", "Messages accepted from the adapter.", (it) => it.sent),
  inbox("depth", "Messages not yet settled, leased ones included.", (it) => it.depth),
  inbox("leased", "Messages that gRPC consumers hold.", (it) => it.leased),
  inbox("oldest_age_seconds", "How long the oldest message has been in the inbox.", (it) => seconds(it.oldestAgeMs)),
  inbox("consumers", "Consumers connected.", (it) => it.consumers),
  inbox("acknowledged_total", "Messages that gRPC consumers have acknowledged.", (it) => it.acknowledged),

  link("up", "Whether the link is connected and let in.", (it) => it.up),
  linkState("state", "Always 1; the label is up, paused, limited, down or refused.", () => 1),
  link("state_age_seconds", "How long the link has been up, or not up.", (it) => seconds(it.stateAgeMs)),
  link("backlog_messages", "Messages here that the other site has not acknowledged.", (it) => it.waiting),
  link("backlog_bytes", "The size of the backlog before compression.", (it) => it.waitingBytes),
  link("oldest_age_seconds", "How long the oldest message of the backlog has waited.", (it) => seconds(it.oldestAgeMs)),
  link("drain_seconds", "How long the backlog would take at the last measured rate.", (it) => seconds(it.drainMs)),
  link("remote_backlog_messages", "What the other site last said was waiting there.", (it) => it.remote?.waiting),
  link("round_trip_seconds", "The shortest recent round trip.", (it) => (it.up ? seconds(it.roundTripMs) : undefined)),
  link("sent_messages_total", "Messages that the other site has acknowledged.", (it) => it.sent),
  link("received_messages_total", "Messages stored from the other site.", (it) => it.received),
  link("sent_bytes_total", "Wire bytes sent.", (it) => it.sentBytes),
  link("received_bytes_total", "Wire bytes received.", (it) => it.receivedBytes),
  link("today_bytes", "Wire bytes today (UTC), both directions.", (it) => it.todayBytes),
  link("daily_budget_bytes", "The daily budget, where one is set.", (it) => it.dailyBudgetBytes || undefined),

  ledger("entries", "Failures in the ledger that have not been replayed.", (count) => count),
  store("ledger_pending", "Failures that Feedback has not yet taken from the Router.", (it) => it.failuresWaiting),
  store("store_used_bytes", "What counts against the Router's quota.", (it) => it.usedBytes),
  store("store_quota_bytes", "The Router's quota.", (it) => it.quotaBytes),
  store("disk_free_bytes", "Space left on the disk of the Router's store.", (it) => it.diskFreeBytes),
];
