import type { VNode } from "preact";
import { href } from "../data/route.ts";
import { plural, sentence } from "../model/format.ts";
import type { Concern } from "../model/health.ts";
import { Banner } from "../parts/states.tsx";

/** A damaged store can raise hundreds of alarms, which must not bury the fleet. */
const MAX_OPEN = 3;

export function Concerns({ concerns }: { concerns: Concern[] }): VNode {
  const banners = concerns.map(({ tone, text, page }) => (
    <Banner key={text} tone={tone} action={page && <a href={href(page)}>See the mend</a>}>
      {sentence(text)}
    </Banner>
  ));
  const folded = banners.splice(MAX_OPEN);
  return (
    <>
      {banners}
      {folded.length > 0 && (
        <details>
          <summary>{plural(folded.length, "more problem")} on this site</summary>
          <div class="stack">{folded}</div>
        </details>
      )}
    </>
  );
}
