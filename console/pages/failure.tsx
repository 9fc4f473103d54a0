import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import type { Attempt, Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import type { LedgerEntry } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause, type Message } from "../../gen/fairlead/v1/message_pb.ts";
import { KIB } from "../../lib/units.ts";
import { type Api, feedback } from "../data/api.ts";
import { download } from "../data/download.ts";
import { filterOf } from "../data/ledger.ts";
import { useQuery } from "../data/query.ts";
import { go, href, type Params } from "../data/route.ts";
import { useSite } from "../data/site.ts";
import { hexDump, textOf } from "../model/body.ts";
import { meaningOf } from "../model/failures.ts";
import { bytes, causeName, placeName, sentence, utc } from "../model/format.ts";
import { fieldsOf, headersOf } from "../model/headers.ts";
import { Ago, Badge, Card, Facts, PageHead } from "../parts/basics.tsx";
import { ChangeButton } from "../parts/forms.tsx";
import { Banner, Empty, Loaded } from "../parts/states.tsx";
import { FailureActions } from "./failure-actions.tsx";
import { RegisterDialog } from "./register-dialog.tsx";

const BACK = { href: href("failures"), label: "Failures" };
/** A larger body costs real airtime, so it is fetched only when asked for. */
const UNASKED_BODY_BYTES = 64 * KIB;
const SHOWN_CHARACTERS = 256 * KIB;
const SHOWN_BINARY_BYTES = 4 * KIB;

async function loadEntry(api: Api, id: string, anySize: boolean): Promise<{ entry?: LedgerEntry; whole: boolean }> {
  const [entry] = (await api.call(feedback.listFailures, { filter: { ids: [id], includeReplayed: true } })).entries;
  if (entry === undefined || (entry.bodyBytes > UNASKED_BODY_BYTES && !anySize)) return { entry, whole: false };
  return { entry: (await api.call(feedback.getFailure, { id })).entry, whole: true };
}

export function FailurePage({ params: { id = "" } }: { params: Params }): VNode {
  const { failures } = useSite();
  const [askedFor, setAskedFor] = useState<string>();
  const query = useQuery(`${id} ${askedFor}`, (api) => loadEntry(api, id, askedFor === id));
  const body = query.data?.whole ? query.data.entry?.failure?.message?.body : undefined;
  const text = useMemo(() => body && textOf(body), [body]);
  const changed = (how: string): void => {
    failures.reload();
    if (how === "purged") go("failures");
    else query.reload();
  };
  return (
    <Loaded query={query} what="the failure">
      {({ entry }) => {
        if (entry?.failure?.message === undefined) {
          return (
            <>
              <PageHead title="Failure" back={BACK} />
              <Empty title="The ledger has no such failure">
                It was purged, or it outlived the ledger's retention.
              </Empty>
            </>
          );
        }
        const { failure, replayedAt, bodyBytes } = entry;
        const { message } = entry.failure;
        const headers = headersOf(message);
        return (
          <>
            <PageHead
              title={meaningOf(failure.cause)}
              back={BACK}
              badge={<Badge tone={replayedAt ? "quiet" : "bad"}>{causeName(failure.cause)}</Badge>}
              lede={
                <>
                  Failed <Ago at={failure.failedAt} /> on {failure.site}, {placeName(failure.place)}.
                </>
              }
            >
              <FailureActions
                filter={filterOf({ ids: [id], includeReplayed: true })}
                total={1}
                target={message.target}
                text={text}
                replayed={replayedAt !== undefined}
                onChanged={changed}
              />
            </PageHead>
            {replayedAt && (
              <Banner tone="good" action={<a href={href("find", { id: message.id })}>Where is it now?</a>}>
                Replayed <Ago at={replayedAt} />.
              </Banner>
            )}
            <Detail failure={failure} message={message} replayed={replayedAt !== undefined} />
            <div class="columns">
              <div class="stack">
                <Card title="Message">
                  <Facts facts={[...fieldsOf(message), ["Failure id", failure.id]]} />
                </Card>
                <Card title="Headers">
                  {headers.length > 0 ? <Facts code facts={headers} /> : <p class="muted">The sender set none.</p>}
                </Card>
              </div>
              <div class="stack">
                <Body failure={failure} size={bodyBytes} body={body} text={text} onAsk={() => setAskedFor(id)} />
                <Attempts attempts={failure.attempts} />
              </div>
            </div>
          </>
        );
      }}
    </Loaded>
  );
}

/** The cause in words. Where the mend is to register the target, it can be done on the spot. */
function Detail({ failure, message, replayed }: { failure: Failure; message: Message; replayed: boolean }): VNode {
  const status = useSite().status.data;
  const [registering, setRegistering] = useState(false);
  const name = message.target?.adapter ?? "";
  const unregistered =
    failure.cause === Cause.BAD_APP &&
    name !== "" &&
    message.target?.site === status?.site &&
    !status?.adapters.some((adapter) => adapter.name === name);
  const register = <ChangeButton onClick={() => setRegistering(true)}>Register {name}…</ChangeButton>;
  return (
    <>
      <Banner tone={replayed ? "quiet" : "warn"} action={unregistered && !replayed && register}>
        {sentence(failure.detail)}
      </Banner>
      {registering && <RegisterDialog name={name} tenant={message.tenant} onClose={() => setRegistering(false)} />}
    </>
  );
}

interface BodyProps {
  failure: Failure;
  size: number;
  /** Undefined until it is fetched. */
  body: Uint8Array | undefined;
  text: string | undefined;
  onAsk(): void;
}

function Body({ failure, size, body, text, onAsk }: BodyProps): VNode {
  if (failure.bodyLost || size === 0) {
    return (
      <Card title="Body">
        <p class="muted">
          {failure.bodyLost ? "The stored body was damaged. A replay must bring its own." : "It is empty."}
        </p>
      </Card>
    );
  }
  const cut = text === undefined ? size > SHOWN_BINARY_BYTES : text.length > SHOWN_CHARACTERS;
  const tools = (
    <>
      <span class="muted">{bytes(size)}</span>
      <button type="button" onClick={body ? () => download(`${failure.id}.bin`, [body]) : onAsk}>
        {body ? "Download" : "Load"}
      </button>
    </>
  );
  return (
    <Card title="Body" tools={tools}>
      {body === undefined ? (
        <p class="muted">A large body is loaded only when you ask, to save airtime.</p>
      ) : (
        <pre class={text === undefined ? "binary" : undefined}>
          {text?.slice(0, SHOWN_CHARACTERS) ?? hexDump(body.subarray(0, SHOWN_BINARY_BYTES))}
        </pre>
      )}
      {body && cut && <small>Only its start is shown. Download it for the rest.</small>}
    </Card>
  );
}

function Attempts({ attempts }: { attempts: Attempt[] }): VNode {
  return (
    <Card title="Attempts">
      {attempts.length === 0 ? (
        <p class="muted">No consumer tried it.</p>
      ) : (
        <ol class="attempts">
          {attempts.map(({ endedAt, reason }, index) => (
            <li key={index}>
              {reason || "No reason was given"}
              <small>{endedAt && utc(timestampMs(endedAt))}</small>
            </li>
          ))}
        </ol>
      )}
    </Card>
  );
}
