import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { VNode } from "preact";
import { useMemo } from "preact/hooks";
import type { LinkStatus, SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../lib/address.ts";
import { siteNow } from "../data/api.ts";
import { href, type Params, setParams } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { bytes, count, duration, exactBytes, linkId, linkName, NOTHING, plural } from "../model/format.ts";
import {
  byName,
  CONDITIONS,
  concernsOf,
  drainOf,
  inTrouble,
  oldestOf,
  type RankedLink,
  rankLinks,
  reasonOf,
} from "../model/health.ts";
import { Ago, Card, PageHead, Stat } from "../parts/basics.tsx";
import { Search, Segments } from "../parts/forms.tsx";
import { ConditionBadge, drainTime, linkHref } from "../parts/links.tsx";
import { Empty, Loaded } from "../parts/states.tsx";
import { type Column, most, Table } from "../parts/table.tsx";
import { Concerns } from "./fleet-concerns.tsx";
import { Picture } from "./fleet-picture.tsx";

export function FleetPage({ params }: { params: Params }): VNode {
  return (
    <>
      <PageHead title="Fleet" />
      <Loaded query={useSite().status} what="the fleet">
        {(status) => <Fleet status={status} params={params} />}
      </Loaded>
    </>
  );
}

function Fleet({ status, params }: { status: SiteStatus; params: Params }): VNode {
  const ranked = useMemo(() => rankLinks(status.links, siteNow()), [status]);
  return (
    <>
      <Concerns concerns={concernsOf(status, siteNow())} />
      <Headlines ranked={ranked} />
      {ranked.length === 0 ? (
        <Card title="Links">
          <NoLinks site={status.site} />
        </Card>
      ) : (
        <>
          <Picture status={status} ranked={ranked} />
          <Links ranked={ranked} params={params} />
        </>
      )}
    </>
  );
}

function NoLinks({ site }: { site: string }): VNode {
  const folder = site === "cloud" ? "config/drex-cloud/tenants/" : "config/drex-central/vessels/";
  return (
    <Empty title="This site has no links yet">
      {site.startsWith("vessel:")
        ? "Start it with Central's Sync address as "
        : "Add a file for each site below it to "}
      <code>{site.startsWith("vessel:") ? "--upstream" : folder}</code>.
    </Empty>
  );
}

function Headlines({ ranked }: { ranked: RankedLink[] }): VNode {
  const { failures } = useSite();
  const sum = (figure: (link: LinkStatus) => bigint): bigint =>
    ranked.reduce((all, { link }) => all + figure(link), 0n);
  const troubled = ranked.filter(({ condition }) => inTrouble(condition));
  const oldestMs = ranked.reduce((ms, { link }) => Math.max(ms, Number(link.oldestAgeMs)), 0);
  const waiting = sum((link) => link.waiting);
  return (
    <div class="stats">
      <Stat
        label="Links in trouble"
        value={count(troubled.length)}
        tone={troubled[0] && CONDITIONS[troubled[0].condition].tone}
        href={href("fleet", { show: "trouble" })}
      >
        {count(ranked.filter(({ link }) => link.up).length)} of {plural(ranked.length, "link")} connected
      </Stat>
      <Stat label="Waiting here" value={count(waiting)}>
        {waiting > 0n ? `${bytes(sum((link) => link.waitingBytes))}, oldest ${duration(oldestMs)}` : "no backlog"}
      </Stat>
      <Stat label="Waiting there" value={count(sum((link) => link.remote?.waiting ?? 0n))}>
        as last reported
      </Stat>
      <Stat label="Airtime today" value={bytes(sum((link) => link.todayBytes))} href={href("airtime", { days: "1" })}>
        on the wire, both ways
      </Stat>
      <Stat
        label="Failures"
        value={failures.data === undefined ? NOTHING : count(failures.data)}
        tone={failures.data ? "warn" : undefined}
        href={href("failures")}
      >
        {failures.error ? "the ledger does not answer" : "not yet replayed"}
      </Stat>
    </div>
  );
}

const COLUMNS: Column<RankedLink>[] = [
  {
    title: "Site",
    kind: "wide",
    order: (a, b) => byName(a.link, b.link),
    cell: ({ link }) => (
      <>
        <a class="name" href={linkHref(link)}>
          {linkName(link)}
        </a>
        {linkId(link) !== linkName(link).toLowerCase() && <small>{linkId(link)}</small>}
      </>
    ),
  },
  {
    title: "State",
    kind: "wide",
    cell: ({ link, condition }) => (
      <>
        <ConditionBadge condition={condition} />
        <small class="clamp" title={reasonOf(link)}>
          {reasonOf(link)}
        </small>
      </>
    ),
  },
  {
    title: "Last seen",
    kind: "figure",
    order: most(({ link }) => siteNow() - (link.lastSeenAt ? timestampMs(link.lastSeenAt) : 0)),
    cell: ({ link }) => <Ago at={link.lastSeenAt} />,
  },
  {
    title: "Waiting here",
    kind: "figure",
    order: most(({ link }) => link.waiting),
    cell: ({ link }) => (
      <>
        {count(link.waiting)}
        {link.waiting > 0n && <small>{bytes(link.waitingBytes)}</small>}
      </>
    ),
  },
  {
    title: "Waiting there",
    kind: "figure",
    order: most(({ link }) => link.remote?.waiting),
    cell: ({ link: { remote } }) =>
      remote === undefined ? (
        NOTHING
      ) : (
        <>
          {count(remote.waiting)}
          <small>
            reported <Ago at={remote.reportedAt} />
          </small>
        </>
      ),
  },
  {
    title: "Oldest",
    kind: "figure",
    order: most(({ link }) => oldestOf(link, siteNow())?.ms),
    cell: ({ link }) => {
      const oldest = oldestOf(link, siteNow());
      return (
        <>
          {oldest ? duration(oldest.ms) : NOTHING}
          {oldest?.there && <small>there</small>}
        </>
      );
    },
  },
  {
    title: "Time to drain",
    kind: "figure",
    order: most(({ link }) => drainOf(link)?.ms),
    cell: ({ link }) => (
      <>
        {drainTime(link)}
        {drainOf(link)?.there && <small>there</small>}
      </>
    ),
  },
  {
    title: "Today",
    kind: "figure",
    order: most(({ link }) => link.todayBytes),
    cell: ({ link }) => (
      <>
        {bytes(link.todayBytes)}
        {link.dailyBudgetBytes > 0n && <small>of {exactBytes(link.dailyBudgetBytes)}</small>}
      </>
    ),
  },
];

function Links({ ranked, params: { q = "", show = "" } }: { ranked: RankedLink[]; params: Params }): VNode {
  const needle = q.trim().toLowerCase();
  const rows = ranked.filter(
    ({ link, condition }) =>
      (show === "" || show === condition || (show === "trouble" && inTrouble(condition))) &&
      `${link.name}\n${linkId(link)}`.toLowerCase().includes(needle),
  );
  const picked = Object.entries(CONDITIONS).filter(([condition]) => condition === show);
  const options = [
    ["", "All"],
    ["trouble", "In trouble"],
    ...picked.map(([key, { label }]) => [key, label] as const),
  ] as const;
  const tools = (
    <>
      <Segments label="Show" value={show} options={options} onValue={(value) => setParams({ show: value })} />
      <Search label="Name or id" value={q} onValue={(value) => setParams({ q: value })} />
    </>
  );
  return (
    <Card title="Links, worst first" tools={tools} flush>
      {rows.length === 0 ? (
        <Empty title={show === "trouble" && needle === "" ? "No link is in trouble" : "No link matches"} />
      ) : (
        <Table key={`${show} ${needle}`} columns={COLUMNS} rows={rows} keyOf={({ link }) => peerKey(link)} />
      )}
    </Card>
  );
}
