import type { MessageInitShape } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import type { UpdateLinkRequestSchema } from "../../gen/fairlead/v1/router_pb.ts";
import type { LinkSample, LinkStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../lib/address.ts";
import { parseBytes } from "../../lib/units.ts";
import { router, siteNow } from "../data/api.ts";
import { type Action, useAction, useQuery } from "../data/query.ts";
import { href, type Params } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import {
  ago,
  byteRate,
  bytes,
  count,
  duration,
  exactBytes,
  linkId,
  linkName,
  NOTHING,
  plural,
  sentence,
} from "../model/format.ts";
import { CONDITIONS, conditionOf, drainOf, reasonOf } from "../model/health.ts";
import { Ago, Card, Facts, PageHead, Stat } from "../parts/basics.tsx";
import { Chart } from "../parts/chart.tsx";
import { ChangeButton, Form, Segments, TextField } from "../parts/forms.tsx";
import { ConditionBadge, drainTime } from "../parts/links.tsx";
import { Banner, Empty, ErrorBanner, Loaded, toast } from "../parts/states.tsx";

const BACK = { href: href("fleet"), label: "Fleet" };

export function LinkPage({ params: { site = "", tenant = "" } }: { params: Params }): VNode {
  return (
    <Loaded query={useSite().status} what="the link">
      {({ links }) => {
        const link = links.find((one) => one.site === site && one.tenant === tenant);
        if (link !== undefined) return <Link key={peerKey(link)} link={link} />;
        return (
          <>
            <PageHead title={linkId({ site, tenant })} back={BACK} />
            <Empty title="This site has no such link">Its registration file may have been removed.</Empty>
          </>
        );
      }}
    </Loaded>
  );
}

type Change = Omit<MessageInitShape<typeof UpdateLinkRequestSchema>, "$typeName">;

/** Gives an action, and a function that changes the link through it and confirms with `done`. */
function useLinkChange({ site, tenant }: LinkStatus): [Action, (change: () => Change, done: string) => void] {
  const { status } = useSite();
  const action = useAction();
  const apply = (change: () => Change, done: string): void =>
    action.run(async (api) => {
      await api.call(router.updateLink, { site, tenant, ...change() });
      status.reload();
      toast(done);
    });
  return [action, apply];
}

function Link({ link }: { link: LinkStatus }): VNode {
  const condition = conditionOf(link);
  const { remote, paused } = link;
  const clustered = useSite().status.data?.mode === "cluster";
  const [action, apply] = useLinkChange(link);
  const toggle = (): void => apply(() => ({ paused: !paused }), `${paused ? "Resumed" : "Paused"} the link.`);
  return (
    <>
      <PageHead
        title={linkName(link)}
        back={BACK}
        badge={<ConditionBadge condition={condition} />}
        lede={`${linkId(link)} · ${presenceOf(link)}`}
      >
        <a class="button" href={href("airtime", { link: peerKey(link) })}>
          Airtime
        </a>
        <ChangeButton look={paused ? "primary" : undefined} disabled={action.busy} onClick={toggle}>
          {paused ? "Resume" : "Pause"}
        </ChangeButton>
      </PageHead>
      <ErrorBanner error={action.error} />
      {clustered && (
        <Banner tone="quiet">
          In a cluster, the plots, a pause and the limits are this machine's alone. Set limits for all in the
          registration file.
        </Banner>
      )}
      {reasonOf(link) && <Banner tone={CONDITIONS[condition].tone}>{sentence(reasonOf(link))}</Banner>}
      <div class="stats">
        <Stat label="Waiting here" value={count(link.waiting)}>
          {link.waiting > 0n ? `${bytes(link.waitingBytes)}, oldest ${duration(link.oldestAgeMs)}` : "no backlog"}
        </Stat>
        <Stat label="Waiting there" value={remote ? count(remote.waiting) : NOTHING}>
          {remote?.waiting ? `oldest ${duration(remote.oldestAgeMs)}, ` : ""}
          {remote ? (
            <>
              reported <Ago at={remote.reportedAt} />
            </>
          ) : (
            "never reported"
          )}
        </Stat>
        <Stat label="Time to drain" value={drainTime(link)}>
          {drainBasis(link)}
        </Stat>
        <Stat label="Airtime today" value={bytes(link.todayBytes)}>
          {link.dailyBudgetBytes > 0n ? `of a budget of ${exactBytes(link.dailyBudgetBytes)}` : "no budget"}
        </Stat>
      </div>
      <div class="columns wide-first">
        <History link={link} />
        <div class="stack">
          <Limits key={`${link.rateCapBytesPerSecond} ${link.dailyBudgetBytes}`} link={link} />
          <Card title="Since the Router started">
            <Facts
              facts={[
                ["Last seen", <Ago key="seen" at={link.lastSeenAt} />],
                ["Round trip", link.up ? `${count(link.roundTripMs)} ms` : NOTHING],
                ["Sent", `${plural(link.sent, "message")}, ${bytes(link.sentBytes)}`],
                ["Received", `${plural(link.received, "message")}, ${bytes(link.receivedBytes)}`],
                ["Bytes saved", link.savedBytes > 0n ? bytes(link.savedBytes) : NOTHING],
              ]}
            />
          </Card>
        </div>
      </div>
    </>
  );
}

function presenceOf({ up, stateAgeMs, lastSeenAt }: LinkStatus): string {
  if (up) return `connected for ${duration(stateAgeMs)}`;
  return lastSeenAt === undefined ? "never connected" : `last seen ${ago(lastSeenAt, siteNow())}`;
}

function drainBasis(link: LinkStatus): string {
  const drain = drainOf(link);
  if (drain !== undefined) return drain.there ? "there, at the present rate" : "here, at the last measured rate";
  return link.waiting > 0n || link.remote?.waiting ? "no rate has been measured" : "no known backlog";
}

const SPANS = [
  [15 * 60_000, "15 min"],
  [2 * 3_600_000, "2 h"],
  [24 * 3_600_000, "24 h"],
] as const;

function History({ link: { site, tenant } }: { link: LinkStatus }): VNode {
  const history = useQuery("history", (api) => api.call(router.getLinkHistory, { site, tenant }), 10_000);
  const [spanMs, setSpanMs] = useState<number>(SPANS[1][0]);
  return (
    <Card title="Backlog and rate" tools={<Segments label="Span" value={spanMs} options={SPANS} onValue={setSpanMs} />}>
      <Loaded query={history} what="the link's history">
        {({ samples }) => <Plots samples={samples} spanMs={spanMs} />}
      </Loaded>
    </Card>
  );
}

function Plots({ samples, spanMs }: { samples: LinkSample[]; spanMs: number }): VNode {
  const { shown, ...shared } = useMemo(() => {
    const timeOf = (sample: LinkSample | undefined): number => (sample?.at ? timestampMs(sample.at) : 0);
    const shown = samples.filter((sample) => timeOf(sample) >= timeOf(samples.at(-1)) - spanMs);
    return { shown, timesMs: shown.map(timeOf), down: shown.map(({ up }) => !up) };
  }, [samples, spanMs]);
  if (shown.length < 2) return <Empty title="No history yet">It builds up from the Router's start.</Empty>;
  const backlog = [
    { label: "Here", values: shown.map(({ waiting }) => Number(waiting)) },
    // Nothing is known of the other end while the link is down.
    { label: "There, as reported", values: shown.map(({ up, remoteWaiting }) => (up ? Number(remoteWaiting) : null)) },
  ];
  const rate = [
    { label: "Sent", values: shown.map(({ sentBytesPerSecond }) => sentBytesPerSecond) },
    { label: "Received", values: shown.map(({ receivedBytesPerSecond }) => receivedBytesPerSecond) },
  ];
  return (
    <>
      <h3>Messages waiting</h3>
      <Chart label="Messages waiting over time" series={backlog} format={count} {...shared} />
      <h3>Bytes on the wire</h3>
      <Chart label="Wire bytes per second over time" series={rate} format={byteRate} binary {...shared} />
      {shared.down.includes(true) && <small class="key bad">The link was down</small>}
    </>
  );
}

function Limits({ link }: { link: LinkStatus }): VNode {
  const { mayChange } = useSite();
  const textOf = (limit: bigint): string => (limit === 0n ? "" : exactBytes(limit));
  const [cap, setCap] = useState(textOf(link.rateCapBytesPerSecond));
  const [budget, setBudget] = useState(textOf(link.dailyBudgetBytes));
  const [action, apply] = useLinkChange(link);
  // A limit that was left alone is not sent, so that it goes on following the registration file.
  const changed = (text: string, limit: bigint, field: string): bigint | undefined =>
    text === textOf(limit) ? undefined : BigInt(parseBytes(text.trim().replace(/\/s$/, "") || "0", field));
  const limits = (): Change => ({
    rateCapBytesPerSecond: changed(cap, link.rateCapBytesPerSecond, "Rate cap"),
    dailyBudgetBytes: changed(budget, link.dailyBudgetBytes, "Daily budget"),
  });
  const shared = { placeholder: "none", disabled: !mayChange };
  return (
    <Card title="Limits">
      <Form onSubmit={() => apply(limits, "Saved the link's limits.")}>
        <TextField
          label="Rate cap"
          hint="Per second, each way, such as 16kB."
          value={cap}
          onValue={setCap}
          {...shared}
        />
        <TextField
          label="Daily budget"
          hint="Per UTC day, such as 50MB. Past it, only high priority travels."
          value={budget}
          onValue={setBudget}
          {...shared}
        />
        <ErrorBanner error={action.error} />
        <div class="row">
          <ChangeButton look="primary" disabled={action.busy}>
            Save limits
          </ChangeButton>
          <ChangeButton
            disabled={action.busy}
            onClick={() => apply(() => ({ reset: true }), "The link runs as it is configured again.")}
          >
            Reset to configured
          </ChangeButton>
        </div>
      </Form>
    </Card>
  );
}
