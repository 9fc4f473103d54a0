import { timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { CauseCount, FailureFilter, LedgerEntry } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { DAY_MS } from "../../lib/units.ts";
import { type Api, feedback, siteNow } from "../data/api.ts";
import { filterOf } from "../data/ledger.ts";
import { useQuery, useSettled } from "../data/query.ts";
import { href, type Params, setParams } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { causeNamed, meaningOf } from "../model/failures.ts";
import { causeName, count, plural } from "../model/format.ts";
import { Card, PageHead } from "../parts/basics.tsx";
import { FAILURE_COLUMNS, idOf } from "../parts/failure-columns.tsx";
import { Check, Select, TextField } from "../parts/forms.tsx";
import { Empty, Loaded } from "../parts/states.tsx";
import { type Column, Pager, Table } from "../parts/table.tsx";
import { FailureActions } from "./failure-actions.tsx";

const PAGE_SIZE = 50;
const AGES = new Map([
  ["1h", { ms: 3_600_000, label: "The last hour" }],
  ["1d", { ms: DAY_MS, label: "The last 24 hours" }],
  ["7d", { ms: 7 * DAY_MS, label: "The last 7 days" }],
]);

function filterFrom({ cause, source, target, tenant, message, age = "", replayed }: Params): FailureFilter {
  const ageMs = AGES.get(age)?.ms;
  return filterOf({
    cause: causeNamed(cause),
    source: source?.trim(),
    target: target?.trim(),
    tenant: tenant?.trim(),
    message: message?.trim(),
    since: ageMs === undefined ? undefined : timestampFromMs(siteNow() - ageMs),
    includeReplayed: replayed !== undefined,
  });
}

export function FailuresPage({ params }: { params: Params }): VNode {
  const atCloud = useSite().status.data?.site === "cloud";
  const settled = useSettled(params, 300);
  const text = (label: string, name: string, placeholder: string): VNode => (
    <TextField
      label={label}
      placeholder={placeholder}
      value={params[name] ?? ""}
      onValue={(value) => setParams({ [name]: value })}
    />
  );
  return (
    <>
      <PageHead title="Failures" lede="Messages that were accepted, and then failed on this site." />
      <search class="card card-body filters">
        {text("From", "source", "site/adapter")}
        {text("To", "target", "site/adapter")}
        {atCloud && text("Tenant", "tenant", "any")}
        {text("Message", "message", "any of its ids")}
        <Select
          label="Failed in"
          value={params.age ?? ""}
          options={[["", "Any time"], ...[...AGES].map(([age, { label }]) => [age, label] as const)]}
          onValue={(age) => setParams({ age })}
        />
        <Check
          label="Include replayed"
          value={"replayed" in params}
          onValue={(on) => setParams({ replayed: on ? "1" : "" })}
        />
      </search>
      <Results key={href("", settled)} params={settled} />
    </>
  );
}

async function loadPage(api: Api, params: Params, pageToken: string | undefined) {
  const filter = filterFrom(params);
  const [page, counts] = await Promise.all([
    api.call(feedback.listFailures, { filter, pageSize: PAGE_SIZE, pageToken }),
    api.call(feedback.countFailures, { filter: { ...filter, cause: Cause.UNSPECIFIED } }),
  ]);
  const matching = filter.cause ? counts.causes.find(({ cause }) => cause === filter.cause)?.count : counts.total;
  return { ...page, ...counts, filter, matching: Number(matching ?? 0) };
}

function Results({ params }: { params: Params }): VNode {
  const { failures } = useSite();
  // Each later page is reached by its token, and remembers the newest failure that the first page showed.
  const [trail, setTrail] = useState<{ token: string; newest: LedgerEntry | undefined }[]>([]);
  const [picked, setPicked] = useState<string[]>([]);
  const token = trail.at(-1)?.token;
  const page = useQuery(token ?? "", (api) => loadPage(api, params, token), picked.length > 0 ? undefined : 10_000);
  // The count on the tab is refreshed less often, and must not disagree with the page below it.
  useEffect(() => {
    if (page.data && Object.keys(params).length === 0 && page.data.total !== failures.data) failures.reload();
  }, [page.data?.total]);
  const changed = (): void => {
    setPicked([]);
    setTrail([]);
    page.reload();
    failures.reload();
  };
  return (
    <Loaded query={page} what="the ledger">
      {({ entries, nextPageToken, causes, total, filter, matching }) => {
        const newest = trail[0]?.newest ?? entries[0];
        const newestAt = newest?.failure?.failedAt;
        // "All" means what the operator has been shown, not what fails while a dialog is open.
        const all = { ...filter, until: newestAt && timestampFromMs(timestampMs(newestAt) + 1) };
        const actions =
          picked.length > 0 ? (
            <FailureActions
              filter={filterOf({ ids: picked, includeReplayed: true })}
              total={picked.length}
              onChanged={changed}
            />
          ) : (
            <FailureActions filter={all} total={matching} all onChanged={changed} />
          );
        const step = (by: number): void => {
          setPicked([]);
          setTrail(by > 0 ? [...trail, { token: nextPageToken, newest }] : trail.slice(0, -1));
        };
        return (
          <>
            {total > 0n && <Causes causes={causes} total={total} chosen={filter.cause} />}
            <Card
              title={picked.length > 0 ? `${count(picked.length)} selected` : plural(matching, "failure")}
              tools={actions}
              flush
            >
              {entries.length === 0 ? (
                <NoFailures filtered={Object.keys(params).some((name) => name !== "replayed")} />
              ) : (
                <Table
                  columns={[pickColumn(entries, picked, setPicked), ...FAILURE_COLUMNS]}
                  rows={entries}
                  keyOf={idOf}
                />
              )}
              <Pager
                start={trail.length * PAGE_SIZE}
                shown={entries.length}
                total={matching}
                more={nextPageToken !== ""}
                onStep={step}
              />
            </Card>
          </>
        );
      }}
    </Loaded>
  );
}

function NoFailures({ filtered }: { filtered: boolean }): VNode {
  return filtered ? (
    <Empty title="No failure matches">
      <a href={href("failures")}>Clear the filters</a>
    </Empty>
  ) : (
    <Empty title="No failures to deal with">A message that cannot be delivered is kept here, with its cause.</Empty>
  );
}

function pickColumn(entries: LedgerEntry[], picked: string[], setPicked: (ids: string[]) => void): Column<LedgerEntry> {
  const pick = (label: string, ids: string[]): VNode => (
    <Check
      bare
      label={label}
      value={ids.every((id) => picked.includes(id))}
      onValue={(on) => setPicked([...picked.filter((id) => !ids.includes(id)), ...(on ? ids : [])])}
    />
  );
  return {
    title: "Select",
    kind: "pick",
    head: pick("Select this page", entries.map(idOf)),
    cell: (entry) => pick(`Select ${idOf(entry)}`, [idOf(entry)]),
  };
}

function Causes({ causes, total, chosen }: { causes: CauseCount[]; total: bigint; chosen: Cause }): VNode {
  return (
    <fieldset class="stats causes" aria-label="Cause">
      {[{ cause: Cause.UNSPECIFIED, count: total }, ...causes].map(({ cause, count: amount }) => (
        <button
          key={cause}
          type="button"
          class="stat"
          aria-pressed={cause === chosen}
          onClick={() => setParams({ cause: cause ? causeName(cause) : "" })}
        >
          <span class="muted">{cause ? causeName(cause) : "All causes"}</span>
          <strong>{count(amount)}</strong>
          <small>{cause ? meaningOf(cause) : plural(causes.length, "cause")}</small>
        </button>
      ))}
    </fieldset>
  );
}
