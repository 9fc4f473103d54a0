import type { VNode } from "preact";
import type { SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { peerKey, tierOf } from "../../lib/address.ts";
import { href } from "../data/route.ts";
import { byteRate, count, linkName, plural, siteName } from "../model/format.ts";
import { byName, CONDITIONS, type Condition, type RankedLink, WORST_FIRST } from "../model/health.ts";
import { Icon, type Parent } from "../parts/basics.tsx";
import { ConditionBadge, linkHref } from "../parts/links.tsx";

/** More sites than this are drawn as a square each, grouped by condition. */
const MAX_NAMED = 5;
/** A line moves when its link carries more than heartbeats. */
const FLOWING_BYTES_PER_SECOND = 50;

/** The sites below on the left, this site in the middle, and the one above on the right. */
export function Picture({ status, ranked }: { status: SiteStatus; ranked: RankedLink[] }): VNode {
  const above = ranked.find(({ link }) => link.upstream);
  const below = ranked.filter(({ link }) => !link.upstream);
  const grouped = below.length > MAX_NAMED;
  return (
    <section class={grouped ? "card picture grouped" : "card picture"} aria-label="Sites and links">
      {below.length > 0 && (
        <div class="below">
          {grouped
            ? WORST_FIRST.map((condition) => (
                <Group
                  key={condition}
                  condition={condition}
                  links={below.filter((one) => one.condition === condition)}
                />
              ))
            : below.sort((a, b) => byName(a.link, b.link)).map((one) => <Named key={peerKey(one.link)} {...one} />)}
        </div>
      )}
      <a class="node here" href={href("adapters")}>
        <Icon name={tierOf(status.site)} />
        <span>
          <strong>{siteName(status.site)}</strong>
          <small>this site, {plural(status.adapters.length, "adapter")}</small>
        </span>
      </a>
      {above && (
        <div class="above">
          <Named {...above} />
        </div>
      )}
    </section>
  );
}

function Named({ link, condition }: RankedLink): VNode {
  return (
    <Branch condition={condition} links={[{ link, condition }]}>
      <a class="node" href={linkHref(link)}>
        <Icon name={tierOf(link.site)} />
        <strong>{linkName(link)}</strong>
        <ConditionBadge condition={condition} />
      </a>
    </Branch>
  );
}

interface GroupProps {
  condition: Condition;
  links: RankedLink[];
}

function Group({ condition, links }: GroupProps): VNode | null {
  if (links.length === 0) return null;
  return (
    <Branch condition={condition} links={links}>
      <div class="node">
        <a class="tally" href={href("fleet", { show: condition })}>
          <ConditionBadge condition={condition} />
          <strong>{count(links.length)}</strong>
        </a>
        {/* For the pointer alone: the table below has the same links for the keyboard. */}
        <div class="squares" aria-hidden="true">
          {links.map(({ link }) => (
            <a key={peerKey(link)} href={linkHref(link)} title={linkName(link)} tabIndex={-1}>
              <span class="unseen">{linkName(link)}</span>
            </a>
          ))}
        </div>
      </div>
    </Branch>
  );
}

/** A node, and the line that joins it to this site. */
function Branch({ condition, links, children }: GroupProps & Parent): VNode {
  let waiting = 0n;
  let rate = 0;
  for (const { link } of links) {
    waiting += link.waiting + (link.remote?.waiting ?? 0n);
    if (link.up) rate += link.sentBytesPerSecond + link.receivedBytesPerSecond;
  }
  const flowing = rate >= FLOWING_BYTES_PER_SECOND;
  const line = !links[0]?.link.up ? "cut" : flowing ? "flowing" : "idle";
  return (
    <div class={`branch ${CONDITIONS[condition].tone}`}>
      {children}
      <div class={`line ${line}`}>
        <small>
          {[waiting > 0n && `${count(waiting)} waiting`, flowing && byteRate(rate)].filter(Boolean).join(" · ")}
        </small>
      </div>
    </div>
  );
}
