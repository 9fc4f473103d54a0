import fc from "fast-check";
import { expect, it } from "vitest";
import { checkSiteOrAddress, formatAddress, parseAddress, peerKey, peerOf, vesselSite } from "./address.ts";

const ids = fc.oneof(fc.string({ unit: "binary", minLength: 1 }), fc.constantFrom("a/b", "tenant:x", "central", "/"));

it.each([
  ["central/fleet.analytics", "central", "fleet.analytics"],
  ["vessel:demo/site 1/noon", "vessel:demo/site 1", "noon"],
  ["cloud/acme:billingApp", "cloud", "acme:billingApp"],
])("reads %s", (text, site, adapter) => {
  expect(parseAddress(text, "to")).toEqual({ site, adapter });
});

it.each([
  ["central", "not an address"],
  ["shore/a", "not a site"],
  ["vessel:/a", "not a site"],
  [`vessel:${"ø".repeat(128)}/a`, "255 bytes"],
  ["central/", "not an adapter name"],
  ["central/Upper", "not an adapter name"],
  ["central/a\n", "not an adapter name"],
  ["central/acme:app", "not an adapter name"],
  [`central/${"a".repeat(151)}`, "1 to 150"],
])("refuses %j on one line, naming the field", (text, phrase) => {
  expect(() => parseAddress(text, "to")).toThrow(new RegExp(`^to: .*${phrase}.*$`));
});

it("reads back the address of any vessel", () => {
  const property = fc.property(ids, fc.stringMatching(/^[a-z0-9._-]{1,150}$/), (imo, adapter) => {
    const address = { site: vesselSite(imo), adapter };
    expect(parseAddress(formatAddress(address), "to")).toEqual(address);
  });
  fc.assert(property, { seed: 4 });
});

it("gives every peer a key that leads back to it", () => {
  const vessels = ids.map((imo) => ({ site: vesselSite(imo), tenant: "" }));
  const tenants = ids.map((tenant) => ({ site: "central", tenant }));
  const property = fc.property(fc.oneof(vessels, tenants), (peer) => {
    expect(peerOf(peerKey(peer))).toEqual(peer);
  });
  fc.assert(property, { seed: 5 });
});

it("lets a search name a site, or an adapter that could never be registered, but not a bare name", () => {
  for (const text of ["central", "vessel:1/Bad Name"]) expect(checkSiteOrAddress(text, "source")).toBe(text);
  expect(() => checkSiteOrAddress("reports", "source")).toThrow("<site>/<name>");
});
