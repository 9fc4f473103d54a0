import { create } from "@bufbuild/protobuf";
import type { ComponentChildren, FunctionComponent, VNode } from "preact";
import { useEffect, useErrorBoundary, useRef } from "preact/hooks";
import type { GetCallerResponse } from "../gen/fairlead/v1/process_pb.ts";
import { SiteStatusSchema } from "../gen/fairlead/v1/status_pb.ts";
import { messageOf } from "../lib/errors.ts";
import { feedback, router } from "./data/api.ts";
import { useCell } from "./data/cell.ts";
import { live, useQuery } from "./data/query.ts";
import { href, type Params, route } from "./data/route.ts";
import { signOut } from "./data/session.ts";
import { SiteContext, useSite } from "./data/site.ts";
import { switchTheme, theme } from "./data/theme.ts";
import { type Amount, count, siteName } from "./model/format.ts";
import { conditionOf, inTrouble } from "./model/health.ts";
import { AdaptersPage } from "./pages/adapters.tsx";
import { AirtimePage } from "./pages/airtime.tsx";
import { FailurePage } from "./pages/failure.tsx";
import { FailuresPage } from "./pages/failures.tsx";
import { FindPage } from "./pages/find.tsx";
import { FleetPage } from "./pages/fleet.tsx";
import { LinkPage } from "./pages/link.tsx";
import { SendPage } from "./pages/send.tsx";
import { Badge, Icon, type Parent } from "./parts/basics.tsx";
import { Empty, ErrorBanner, Toast } from "./parts/states.tsx";

const TABS = {
  fleet: "Fleet",
  airtime: "Airtime",
  adapters: "Adapters",
  failures: "Failures",
  find: "Find",
  send: "Send",
};

interface Page {
  View: FunctionComponent<{ params: Params }>;
  tab: keyof typeof TABS;
  /** It shows the site's status, which other pages need only for the counts on the tabs. */
  watchesStatus?: true;
}

const PAGES = new Map<string, Page>([
  ["fleet", { View: FleetPage, tab: "fleet", watchesStatus: true }],
  ["link", { View: LinkPage, tab: "fleet", watchesStatus: true }],
  ["airtime", { View: AirtimePage, tab: "airtime" }],
  ["adapters", { View: AdaptersPage, tab: "adapters", watchesStatus: true }],
  ["failures", { View: FailuresPage, tab: "failures" }],
  ["failure", { View: FailurePage, tab: "failures" }],
  ["find", { View: FindPage, tab: "find" }],
  ["send", { View: SendPage, tab: "send" }],
]);

const WATCHED_MS = 2000;
const BACKGROUND_MS = 30_000;

export function Shell({ caller }: { caller: GetCallerResponse }): VNode {
  const { page: name, params } = useCell(route);
  const page = PAGES.get(name);
  const status = useQuery(
    "status",
    async (api) => (await api.call(router.getStatus, {})).status ?? create(SiteStatusSchema),
    page?.watchesStatus ? WATCHED_MS : BACKGROUND_MS,
  );
  const failures = useQuery(
    "failures",
    async (api) => (await api.call(feedback.countFailures, {})).total,
    BACKGROUND_MS,
  );
  const main = useRef<HTMLElement>(null);
  useEffect(() => {
    addEventListener("keydown", jumpToSearch);
    return () => removeEventListener("keydown", jumpToSearch);
  }, []);
  useEffect(() => {
    scrollTo(0, 0);
    if (!main.current?.contains(document.activeElement)) main.current?.focus({ preventScroll: true });
  }, [name]);

  return (
    <SiteContext.Provider value={{ status, failures, mayChange: caller.role !== "read-only" }}>
      <TopBar caller={caller} tab={page?.tab} />
      <main ref={main} tabIndex={-1}>
        <Guarded key={name}>
          {page ? (
            <page.View params={params} />
          ) : (
            <Empty title="There is no such page">Pick one from the bar above.</Empty>
          )}
        </Guarded>
      </main>
      <Toast />
    </SiteContext.Provider>
  );
}

/** Keeps a fault in one page from blanking the whole console. */
function Guarded({ children }: Parent): ComponentChildren {
  const [error] = useErrorBoundary();
  return error ? <ErrorBanner error={`this page cannot be drawn: ${messageOf(error)}`} /> : children;
}

function jumpToSearch(event: KeyboardEvent): void {
  if (event.key !== "/" || (event.target as Element).closest("input, textarea, select, dialog")) return;
  event.preventDefault();
  const search = document.querySelector<HTMLInputElement>("input[type=search]");
  if (search === null) location.hash = href("find");
  else search.focus();
}

function TopBar({ caller, tab }: { caller: GetCallerResponse; tab: string | undefined }): VNode {
  const { status, failures } = useSite();
  const isLive = useCell(live);
  const dark = useCell(theme) === "dark";
  const counts: Record<string, Amount | undefined> = {
    fleet: status.data?.links.filter((link) => inTrouble(conditionOf(link))).length,
    adapters: status.data?.problems.filter(({ warning }) => !warning).length,
    failures: failures.data,
  };
  const [tone, freshness] = !isLive ? ["quiet", "Updates off"] : status.error ? ["bad", "No answer"] : ["good", "Live"];
  return (
    <header class="top-bar">
      <a class="brand" href={href("fleet")}>
        <Icon name="logo" />
        <strong>Fairlead</strong>
        <span>{[siteName(status.data?.site ?? ""), caller.tenant].filter(Boolean).join(" · ")}</span>
      </a>
      <nav aria-label="Pages">
        {Object.entries(TABS).map(([name, label]) => (
          <a key={name} href={href(name)} aria-current={name === tab ? "page" : undefined}>
            {label}
            {Boolean(counts[name]) && <span class="count">{count(counts[name] ?? 0)}</span>}
          </a>
        ))}
      </nav>
      <div class="row">
        <button
          type="button"
          class={`plain pulse ${tone}`}
          title={isLive ? "Stop updating, to save airtime" : "Update again"}
          onClick={() => live.set(!isLive)}
        >
          {freshness}
        </button>
        <button type="button" class="plain" aria-label={dark ? "Light theme" : "Dark theme"} onClick={switchTheme}>
          <Icon name={dark ? "sun" : "moon"} />
        </button>
        {caller.role === "read-only" && <Badge tone="quiet">Read-only</Badge>}
        {caller.role !== "open" && (
          <button type="button" class="plain" title={`Signed in as ${caller.name}`} onClick={() => signOut()}>
            Sign out
          </button>
        )}
      </div>
    </header>
  );
}
