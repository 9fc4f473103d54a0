import type { VNode } from "preact";
import type { AddressParts } from "../../lib/address.ts";
import { useSite } from "../data/site.ts";
import { TextField } from "./forms.tsx";

export type Target = AddressParts;

/** A site and an adapter. It suggests the sites that this one links to, and this site's own adapters. */
export function TargetFields({ value, onValue }: { value: Target; onValue(value: Target): void }): VNode {
  const { site = "", links = [], adapters = [] } = useSite().status.data ?? {};
  return (
    <div class="fields">
      <TextField
        label="To site"
        required
        placeholder="vessel:<imo>"
        suggestions={[...new Set([site, ...links.map((link) => link.site)])]}
        value={value.site}
        onValue={(text) => onValue({ ...value, site: text })}
      />
      <TextField
        label="To adapter"
        required
        suggestions={value.site === site ? adapters.map(({ name }) => name) : []}
        value={value.adapter}
        onValue={(text) => onValue({ ...value, adapter: text })}
      />
    </div>
  );
}
