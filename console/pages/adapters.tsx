import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Problem } from "../../gen/fairlead/v1/registry_pb.ts";
import type { AdapterStatus, InboxStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { type Params, setParams } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { count, duration, inboxName, NOTHING, plural, sentence } from "../model/format.ts";
import { Badge, Card, PageHead } from "../parts/basics.tsx";
import { ChangeButton, Search } from "../parts/forms.tsx";
import { Empty, Loaded } from "../parts/states.tsx";
import { type Column, most, Table } from "../parts/table.tsx";
import { RegisterDialog } from "./register-dialog.tsx";

export function AdaptersPage({ params }: { params: Params }): VNode {
  const [registering, setRegistering] = useState(false);
  return (
    <>
      <PageHead title="Adapters" lede="The applications on this site, and what waits for them.">
        <ChangeButton onClick={() => setRegistering(true)}>Register adapter…</ChangeButton>
      </PageHead>
      <Loaded query={useSite().status} what="the adapters">
        {({ adapters, problems }) => (
          <>
            {problems.length > 0 && <Problems problems={problems} />}
            <Inboxes adapters={adapters} filter={params.q ?? ""} />
          </>
        )}
      </Loaded>
      {registering && <RegisterDialog onClose={() => setRegistering(false)} />}
    </>
  );
}

const PROBLEM_COLUMNS: Column<Problem>[] = [
  {
    title: "Kind",
    kind: "wide",
    cell: ({ warning }) => <Badge tone={warning ? "warn" : "bad"}>{warning ? "Warning" : "Error"}</Badge>,
  },
  {
    title: "File",
    kind: "wide",
    cell: ({ file, line, field }) => (
      <>
        <code>{file}</code>
        <small>{[line > 0 && `line ${line}`, field].filter(Boolean).join(", ")}</small>
      </>
    ),
  },
  {
    title: "What is wrong, and the mend",
    kind: "wide",
    cell: ({ message, mend }) => (
      <>
        <p>{sentence(message)}</p>
        <p>
          <strong>Mend:</strong> {sentence(mend)}
        </p>
      </>
    ),
  },
];

function Problems({ problems }: { problems: Problem[] }): VNode {
  const rows = [...problems].sort((a, b) => Number(a.warning) - Number(b.warning));
  return (
    <Card title={plural(problems.length, "registration problem")} flush>
      <Table columns={PROBLEM_COLUMNS} rows={rows} keyOf={(row) => String(rows.indexOf(row))} pageSize={10} />
    </Card>
  );
}

/** A line for each inbox, or one for an adapter that only sends. */
function perInbox(title: string, value: (inbox: InboxStatus) => string, size: (inbox: InboxStatus) => number | bigint) {
  return {
    title,
    kind: "figure",
    order: most(({ inboxes }) => Math.max(-1, ...inboxes.map((inbox) => Number(size(inbox))))),
    cell: ({ inboxes }) => (
      <div class="lines">
        {inboxes.length === 0 ? NOTHING : inboxes.map((one) => <p key={one.inbox}>{value(one)}</p>)}
      </div>
    ),
  } satisfies Column<AdapterStatus>;
}

/** An adapter that polls is never connected, and shows only by what it acknowledges. */
const unread = ({ depth, consumers, leased, acknowledgedPerSecond }: InboxStatus): boolean =>
  depth > 0n && consumers + leased + acknowledgedPerSecond === 0;
const rate = (perSecond: number): string => `${count(perSecond)}/s`;

const COLUMNS: Column<AdapterStatus>[] = [
  {
    title: "Adapter",
    kind: "wide",
    order: (a, b) => a.name.localeCompare(b.name),
    cell: ({ name, inboxes }) => (
      <div class="row">
        <strong class="name">{name}</strong>
        {inboxes.some(unread) && <Badge tone="warn">No consumer</Badge>}
        {inboxes.some(({ draining }) => draining) && <Badge tone="quiet">Inbox being removed</Badge>}
      </div>
    ),
  },
  {
    title: "Inbox",
    cell: ({ inboxes }) => (
      <div class="lines">
        {inboxes.length === 0 && <p class="muted">none</p>}
        {inboxes.map(({ inbox }) => (
          <p key={inbox}>{inboxName(inbox)}</p>
        ))}
      </div>
    ),
  },
  perInbox(
    "Depth",
    ({ depth }) => count(depth),
    ({ depth }) => depth,
  ),
  perInbox(
    "Oldest",
    (one) => (one.depth > 0n ? duration(one.oldestAgeMs) : NOTHING),
    (one) => one.oldestAgeMs,
  ),
  perInbox(
    "Consumers",
    ({ consumers }) => count(consumers),
    ({ consumers }) => consumers,
  ),
  perInbox(
    "Handling",
    (one) => rate(one.acknowledgedPerSecond),
    (one) => one.acknowledgedPerSecond,
  ),
  {
    title: "Sending",
    kind: "figure",
    order: most(({ sentPerSecond }) => sentPerSecond),
    cell: ({ sentPerSecond }) => rate(sentPerSecond),
  },
  { title: "Sent", kind: "figure", order: most(({ sent }) => sent), cell: ({ sent }) => count(sent) },
];

function Inboxes({ adapters, filter }: { adapters: AdapterStatus[]; filter: string }): VNode {
  const rows = adapters
    .filter(({ name }) => name.toLowerCase().includes(filter.trim().toLowerCase()))
    .sort(most(({ inboxes }) => Number(inboxes.some(unread))));
  const search = <Search label="Filter by name" value={filter} onValue={(q) => setParams({ q })} />;
  return (
    <Card title={plural(adapters.length, "adapter")} tools={adapters.length > 0 && search} flush>
      {rows.length > 0 ? (
        <Table columns={COLUMNS} rows={rows} keyOf={({ name }) => name} />
      ) : adapters.length > 0 ? (
        <Empty title="No adapter matches" />
      ) : (
        <Empty title="No adapter is registered">
          Register one here, or add its file to <code>config/drex-shared/adapters/</code>.
        </Empty>
      )}
    </Card>
  );
}
