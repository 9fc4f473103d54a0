import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { Area, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import type { ExplainResponse } from "../../gen/fairlead/v1/router_pb.ts";
import type { SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { router } from "../data/api.ts";
import { useAction, useQuery, useSettled } from "../data/query.ts";
import { href } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { causeName, count, placeName, sentence } from "../model/format.ts";
import { BLANK, isAddressed, messageFrom, type TestMessage } from "../model/test-message.ts";
import { Card, PageHead } from "../parts/basics.tsx";
import { ChangeButton, Check, Form, Segments, Select, TextArea, TextField } from "../parts/forms.tsx";
import { Banner, Empty, ErrorBanner, Loaded } from "../parts/states.tsx";
import { TargetFields } from "../parts/target-fields.tsx";
import { Whereabouts } from "./find.tsx";

const KINDS = [
  [false, "Direct"],
  [true, "Broadcast"],
] as const;
const PRIORITIES = [
  [Priority.LOW, "Low"],
  [Priority.NORMAL, "Normal"],
  [Priority.HIGH, "High"],
] as const;
const AREAS = [
  [Area.NONE, "None"],
  [Area.LOCAL, "Local"],
  [Area.WIDE, "Wide"],
] as const;
const MAX_ROUTES_SHOWN = 8;

export function SendPage(): VNode {
  return (
    <>
      <PageHead title="Send a test message" lede="It is a real message: it uses airtime, and its target receives it." />
      <Loaded query={useSite().status} what="the adapters">
        {(status) =>
          status.adapters.length > 0 ? (
            <Sender status={status} />
          ) : (
            <Empty title="There is no adapter to send as">
              Register one under <a href={href("adapters")}>Adapters</a>.
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

function Sender({ status }: { status: SiteStatus }): VNode {
  const senders = status.adapters.map(({ name }) => [name, name] as const);
  const [form, setForm] = useState({ ...BLANK, from: senders[0]?.[0] ?? "" });
  const [body, setBody] = useState("Test message from the console");
  const [sentId, setSentId] = useState<string>();
  const settled = useSettled(form, 400);
  const action = useAction();
  const bind = <Name extends keyof TestMessage>(name: Name) => ({
    value: form[name],
    onValue: (value: TestMessage[Name]) => setForm((before) => ({ ...before, [name]: value })),
  });
  const send = (): void =>
    action.run(async (api) => setSentId((await api.call(router.publish, { message: messageFrom(form, body) })).id));
  return (
    <div class="columns">
      <Card title="Message" tools={<Segments label="Kind" options={KINDS} {...bind("broadcast")} />}>
        <Form onSubmit={send}>
          <div class="fields">
            <Select label="From adapter" options={senders} {...bind("from")} />
            {status.site === "cloud" && (
              <TextField label="Tenant" suggestions={status.links.map(({ tenant }) => tenant)} {...bind("tenant")} />
            )}
          </div>
          {form.broadcast ? (
            <>
              <TextField label="Topic" required placeholder="weather.warning" {...bind("topic")} />
              <div class="fields">
                <Select label="Vessels" options={AREAS} {...bind("vessel")} />
                <Select label="Central" options={AREAS} {...bind("central")} />
                <Select label="Cloud" options={AREAS} {...bind("cloud")} />
              </div>
            </>
          ) : (
            <TargetFields {...bind("target")} />
          )}
          <div class="fields">
            <Select label="Priority" options={PRIORITIES} {...bind("priority")} />
            <TextField label="Time to live" placeholder="no limit, or 30s" {...bind("ttl")} />
            <TextField label="Correlation id" placeholder="none" {...bind("correlationId")} />
          </div>
          <TextArea label="Body" value={body} onValue={setBody} />
          {!form.broadcast && <Check label="Ask for a notice if it fails" {...bind("requestFeedback")} />}
          <ErrorBanner error={action.error} />
          <div class="row">
            <ChangeButton look="primary" disabled={action.busy}>
              Send
            </ChangeButton>
          </div>
        </Form>
      </Card>
      <div class="stack">
        <Card title="Where it would go">
          {isAddressed(settled) ? (
            <Explanation form={settled} />
          ) : (
            <Empty title={`Give it a ${form.broadcast ? "topic" : "target"}`}>
              Its route shows here before you send.
            </Empty>
          )}
        </Card>
        {sentId && (
          <Card title="Sent" tools={<code>{sentId}</code>}>
            <Whereabouts id={sentId} />
          </Card>
        )}
      </div>
    </div>
  );
}

function Explanation({ form }: { form: TestMessage }): VNode {
  const query = useQuery(
    JSON.stringify(form),
    async (api) => api.call(router.explain, { message: messageFrom(form) }),
    10_000,
  );
  const verdict = ({ refusal, cause, routes }: ExplainResponse): ["bad" | "warn" | "good", string] => {
    if (refusal !== undefined) return ["bad", "It would be refused."];
    if (cause) return ["bad", `It would fail as ${causeName(cause)}.`];
    return routes.length === 0 ? ["warn", "It would be dropped."] : ["good", "It has a route."];
  };
  return (
    <Loaded query={query} what="its route">
      {(answer) => {
        const [tone, headline] = verdict(answer);
        const { routes } = answer;
        return (
          <>
            <Banner tone={tone}>
              <strong>{headline}</strong>
              <p>{sentence(answer.refusal?.message || answer.summary)}</p>
            </Banner>
            {routes.slice(0, MAX_ROUTES_SHOWN).map(({ place, reason }) => (
              <div key={placeName(place)}>
                <strong>{placeName(place).replace(/^(in )?(.)/, (_all, _in, first) => first.toUpperCase())}</strong>
                <p class="muted">{sentence(reason)}</p>
              </div>
            ))}
            {routes.length > MAX_ROUTES_SHOWN && (
              <p class="muted">And {count(routes.length - MAX_ROUTES_SHOWN)} more.</p>
            )}
          </>
        );
      }}
    </Loaded>
  );
}
