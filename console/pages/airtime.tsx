import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ComponentChildren, VNode } from "preact";
import type { ListAirtimeRequestSchema } from "../../gen/fairlead/v1/router_pb.ts";
import type { Airtime } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey, peerOf } from "../../lib/address.ts";
import { type Api, router, siteNow } from "../data/api.ts";
import { download } from "../data/download.ts";
import { useAction, useQuery } from "../data/query.ts";
import { href, type Params, setParams } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { airtimeCsv, dayByDay, lastDays, totalOf, type Usage, usageOf } from "../model/airtime.ts";
import { bytes, count, linkName, NOTHING } from "../model/format.ts";
import { Card, PageHead, Stat } from "../parts/basics.tsx";
import { Segments } from "../parts/forms.tsx";
import { Empty, ErrorBanner, Loaded } from "../parts/states.tsx";
import { type Column, most, Table } from "../parts/table.tsx";

const RANGES = [
  [1, "Today"],
  [7, "7 days"],
  [31, "31 days"],
  [92, "92 days"],
] as const;
const MAX_ROWS = 500_000;

type Request = Omit<MessageInitShape<typeof ListAirtimeRequestSchema>, "$typeName">;

async function listAirtime(api: Api, request: Request): Promise<Airtime[]> {
  const rows: Airtime[] = [];
  let pageToken = "";
  do {
    if (rows.length >= MAX_ROWS) throw new Error(`there are over ${count(MAX_ROWS)} rows; pick fewer days or one link`);
    const page = await api.call(router.listAirtime, { ...request, pageSize: 10_000, pageToken });
    rows.push(...page.rows);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return rows;
}

export function AirtimePage({ params }: { params: Params }): VNode {
  const range = RANGES.find(([length]) => String(length) === params.days)?.[0] ?? 7;
  const days = lastDays(range, siteNow());
  const request = { fromDay: days[0], ...peerOf(params.link ?? "") };
  const airtime = useQuery(
    JSON.stringify(request),
    (api) => api.call(router.listAirtime, { ...request, summed: true }),
    30_000,
  );
  const status = useSite().status.data;
  const names = new Map(status?.links.map((link) => [peerKey(link), link.name]));
  const nameOf = (key: string): string => linkName({ ...peerOf(key), name: names.get(key) });
  const action = useAction();
  const save = (): void =>
    action.run(async (api) =>
      download(`airtime-${days[0]}-to-${days.at(-1)}.csv`, [airtimeCsv(await listAirtime(api, request), names)]),
    );
  return (
    <>
      <PageHead
        title={params.link ? `Airtime of ${nameOf(params.link)}` : "Airtime"}
        lede={`Bytes on the wire in both directions, by UTC day${status?.mode === "cluster" ? ", of this machine of the cluster" : ""}.`}
        back={params.link ? { href: href("airtime", { days: params.days }), label: "All links" } : undefined}
      >
        <Segments label="Days" value={range} options={RANGES} onValue={(value) => setParams({ days: String(value) })} />
        <button type="button" disabled={action.busy} onClick={save}>
          {action.busy ? "Exporting…" : "Export CSV"}
        </button>
      </PageHead>
      <ErrorBanner error={action.error} />
      <Loaded query={airtime} what="the airtime">
        {({ sums }) => {
          if (!sums?.byDay.length)
            return <Empty title="No airtime was used">No link carried anything on these days.</Empty>;
          const byAdapter = sums.byAdapter.map((sum) => usageOf(sum.adapter, sum));
          const byLink = sums.byLink.map((sum) => usageOf(peerKey(sum), sum));
          const linkCell = (key: string): VNode => (
            <a class="name" href={href("airtime", { ...params, link: key })}>
              {nameOf(key)}
            </a>
          );
          return (
            <>
              <Totals total={totalOf(byAdapter)} overhead={byAdapter.find(({ key }) => key === "")} />
              <div class="columns">
                {!params.link && <Ranking title="Link" usages={byLink} label={linkCell} />}
                <Ranking
                  title="Adapter"
                  usages={byAdapter}
                  label={(key) => key || <i class="muted">link overhead</i>}
                />
              </div>
              {range > 1 && (
                <Ranking title="Day" usages={dayByDay(sums.byDay, days)} label={(day) => day} pageSize={31} />
              )}
            </>
          );
        }}
      </Loaded>
    </>
  );
}

function Totals({ total, overhead }: { total: Usage; overhead: Usage | undefined }): VNode {
  const { wireBytes, rawBytes, messages } = total;
  const percent = (part: number, whole: number): string => `${Math.round((100 * part) / Math.max(whole, 1))}%`;
  return (
    <div class="stats">
      <Stat label="On the wire" value={bytes(wireBytes)}>
        {percent(overhead?.wireBytes ?? 0, wireBytes)} of it link overhead
      </Stat>
      <Stat label="Before compression" value={bytes(rawBytes)}>
        the messages' own size
      </Stat>
      <Stat label="Saved" value={rawBytes > wireBytes ? percent(rawBytes - wireBytes, rawBytes) : NOTHING}>
        {rawBytes > wireBytes ? bytes(rawBytes - wireBytes) : "overhead outweighs compression"}
      </Stat>
      <Stat label="Messages" value={count(messages)}>
        {messages > 0 && `${bytes(wireBytes / messages)} each on the wire`}
      </Stat>
    </div>
  );
}

interface RankingProps {
  title: string;
  usages: Usage[];
  label(key: string): ComponentChildren;
  pageSize?: number;
}

function Ranking({ title, usages, label, pageSize = 10 }: RankingProps): VNode {
  const longest = usages.reduce((top, { wireBytes }) => Math.max(top, wireBytes), 1);
  const figure = (name: string, field: Exclude<keyof Usage, "key">, format: typeof count): Column<Usage> => ({
    title: name,
    kind: "figure",
    order: most((usage) => usage[field]),
    cell: (usage) => (usage[field] === 0 ? NOTHING : format(usage[field])),
  });
  const share = ({ key, wireBytes }: Usage): VNode => (
    <div class="share">
      <span>{label(key)}</span>
      <span class="bar">
        <span style={{ width: `${(100 * wireBytes) / longest}%` }} />
      </span>
    </div>
  );
  const columns: Column<Usage>[] = [
    { title, kind: "wide", cell: share },
    figure("On the wire", "wireBytes", bytes),
    figure("Uncompressed", "rawBytes", bytes),
    figure("Messages", "messages", count),
  ];
  return (
    <Card title={`By ${title.toLowerCase()}`} flush>
      <Table columns={columns} rows={usages} keyOf={({ key }) => key} pageSize={pageSize} />
    </Card>
  );
}
