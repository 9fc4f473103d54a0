import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { Place } from "../../gen/fairlead/v1/failure_pb.ts";
import type { WaitingMessage } from "../../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { feedback, router } from "../data/api.ts";
import { useQuery } from "../data/query.ts";
import { go, href, type Params } from "../data/route.ts";
import { bytes, causeName, destinationOf, duration, placeName, sentence } from "../model/format.ts";
import { Ago, Badge, Card, PageHead } from "../parts/basics.tsx";
import { Form, Search } from "../parts/forms.tsx";
import { linkHref } from "../parts/links.tsx";
import { Banner, Empty, Loaded } from "../parts/states.tsx";

export function FindPage({ params: { id = "" } }: { params: Params }): VNode {
  const [typed, setTyped] = useState(id);
  const [searches, setSearches] = useState(0);
  useEffect(() => setTyped(id), [id]);
  useEffect(() => document.querySelector<HTMLElement>("input[type=search]")?.focus(), []);
  const search = (): void => {
    if (typed.trim() === id) setSearches(searches + 1);
    else go("find", { id: typed.trim() });
  };
  return (
    <>
      <PageHead title="Find a message" lede="Searches this site's queues and its ledger of failures." />
      <Form class="finder" onSubmit={search}>
        <Search label="Id or correlation id" value={typed} onValue={setTyped} />
        <button type="submit" class="primary">
          Find
        </button>
      </Form>
      {id === "" ? (
        <Empty title="Where is my message?">
          Paste the id that its sender was given, or the message id or correlation id that the sender set.
        </Empty>
      ) : (
        <Card title="On this site">
          <Whereabouts key={searches} id={id} />
        </Card>
      )}
    </>
  );
}

/** Where a message is now, kept up to date. The two halves load apart, so that either answers while the other is down. */
export function Whereabouts({ id }: { id: string }): VNode {
  const queues = useQuery(id, (api) => api.call(router.findMessages, { id }), 5000);
  const ledger = useQuery(
    id,
    (api) => api.call(feedback.listFailures, { filter: { message: id, includeReplayed: true } }),
    5000,
  );
  const nowhere = queues.data?.messages.length === 0 && ledger.data?.entries.every((entry) => entry.replayedAt);
  return (
    <>
      {nowhere && <Nowhere searchedAll={queues.data?.unsearched === ""} />}
      <Loaded query={queues} what="the queues">
        {({ messages, unsearched }) => (
          <>
            {unsearched && <Banner tone="warn">Not searched: {unsearched}.</Banner>}
            {messages.map((waiting, index) => (
              <Waiting key={index} waiting={waiting} />
            ))}
          </>
        )}
      </Loaded>
      <Loaded query={ledger} what="the ledger">
        {({ entries, nextPageToken }) => (
          <>
            {entries.map(
              ({ failure, replayedAt }) =>
                failure && (
                  <div key={failure.id} class="finding">
                    <Badge tone={replayedAt ? "good" : "bad"}>{replayedAt ? "Replayed" : "Failed"}</Badge>
                    <div>
                      <a class="name" href={href("failure", { id: failure.id })}>
                        Failed as {causeName(failure.cause)} <Ago at={failure.failedAt} />
                      </a>
                      <p>{sentence(failure.detail)}</p>
                      <small>
                        {formatAddress(failure.message?.source)} → {destinationOf(failure.message)} ·{" "}
                        {failure.message?.id}
                      </small>
                    </div>
                  </div>
                ),
            )}
            {nextPageToken && <a href={href("failures", { message: id, replayed: "1" })}>See all its failures</a>}
          </>
        )}
      </Loaded>
    </>
  );
}

function Nowhere({ searchedAll }: { searchedAll: boolean }): VNode {
  return (
    <div class="finding">
      <Badge tone="quiet">{searchedAll ? "Not here" : "Not found"}</Badge>
      <div>
        <strong>
          {searchedAll
            ? "Nothing with this id is waiting or has failed on this site"
            : "Nothing with this id has failed on this site, or is in the queues that could be searched"}
        </strong>
        <p>
          {searchedAll
            ? "If this site accepted it, it has been delivered or has crossed a link. Look at the next site on its way."
            : "It may still be waiting in one of the others."}
        </p>
      </div>
    </div>
  );
}

function placeHref(place: Place | undefined): string | undefined {
  if (place?.link) return linkHref({ site: place.link, tenant: place.tenant });
  return place?.adapter ? href("adapters", { q: place.adapter }) : undefined;
}

function Waiting({ waiting: { message, place, reason, ageMs, bodyBytes } }: { waiting: WaitingMessage }): VNode {
  return (
    <div class="finding">
      <Badge tone="busy">Waiting</Badge>
      <div>
        <a class="name" href={placeHref(place)}>
          For {duration(ageMs)}, {placeName(place)}
        </a>
        <p>{sentence(reason)}</p>
        <small>
          {formatAddress(message?.source)} → {destinationOf(message)} · {message?.id} · {bytes(bodyBytes)}
          {message?.ttlMs !== undefined && ` · expires in ${duration(message.ttlMs)}`}
        </small>
      </div>
    </div>
  );
}
