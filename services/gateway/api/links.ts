import {
  GetLinkHistoryResponseSchema,
  ListAirtimeRequestSchema,
  ListAirtimeResponseSchema,
  UpdateLinkRequestSchema,
} from "../../../gen/fairlead/v1/router_pb.ts";
import { type LinkState, type LinkStatus, LinkStatusSchema } from "../../../gen/fairlead/v1/status_pb.ts";
import { peerKey, peerOf } from "../../../lib/address.ts";
import { FairleadError, quote } from "../../../lib/errors.ts";
import { fieldsOf, shapeOf } from "../json/contract-shapes.ts";
import { TEXT } from "../json/scalars.ts";
import { type Field, struct } from "../json/shape.ts";
import { PAGE_PARAMETERS, type PageQuery, pageOf, paginate } from "./pages.ts";
import { type Call, type Route, route } from "./route.ts";

type LinkQuery = PageQuery & { up?: boolean; state?: LinkState; contains?: string };

const LINK_ID: Field = {
  name: "id",
  shape: TEXT,
  about: "The other end: `vessel:<imo>`, `central` or `cloud`, and at the cloud `tenant:<id>`.",
};
const LINK = struct<LinkStatus>("Link", LinkStatusSchema, [
  { ...LINK_ID, always: true, get: (link) => peerKey(link as LinkStatus) },
  ...fieldsOf(LinkStatusSchema),
]);
const ONE_LINK = { parameters: [LINK_ID], refusals: { 404: "There is no such link." } };

export const LINK_ROUTES: Route[] = [
  route({
    id: "listLinks",
    method: "GET",
    path: "/v1/links",
    summary: "List the links",
    parameters: [
      ...fieldsOf(LinkStatusSchema).filter(({ name }) => name === "up" || name === "state"),
      { name: "contains", shape: TEXT, about: "Keeps those whose id or name contains this text, in any letter case." },
      ...PAGE_PARAMETERS,
    ],
    result: pageOf("Link", "links", LINK),
    statuses: { 200: "A page, by id." },
    async handle(call: Call<LinkQuery, unknown>) {
      const { up, state, contains = "" } = call.parameters;
      const wanted = (link: LinkStatus): boolean =>
        link.up === (up ?? link.up) &&
        link.state === (state ?? link.state) &&
        [peerKey(link), link.name].some((text) => text.toLowerCase().includes(contains.toLowerCase()));
      return paginate((await linksOf(call)).filter(wanted), peerKey, call.parameters);
    },
  }),
  route({
    ...ONE_LINK,
    id: "getLink",
    method: "GET",
    path: "/v1/links/{id}",
    summary: "Read one link",
    result: LINK,
    statuses: { 200: "The link." },
    async handle(call: Call<{ id: string }, unknown>) {
      const found = (await linksOf(call)).find((link) => peerKey(link) === call.parameters.id);
      if (found !== undefined) return found;
      throw new FairleadError("NOT_FOUND", `there is no link ${quote(call.parameters.id)}; /v1/links lists them`);
    },
  }),
  route({
    ...ONE_LINK,
    id: "updateLink",
    method: "PATCH",
    path: "/v1/links/{id}",
    summary: "Pause, resume, cap or budget a link",
    body: struct<object>("LinkChange", UpdateLinkRequestSchema, fieldsOf(UpdateLinkRequestSchema, "site", "tenant")),
    result: LINK,
    statuses: { 200: "The link after the change, which survives a restart." },
    async handle({ site, parameters, body, options }: Call<{ id: string }, object>) {
      return (await site.router.call.updateLink({ ...body, ...peerOf(parameters.id) }, options)).link as LinkStatus;
    },
  }),
  route({
    ...ONE_LINK,
    id: "getLinkHistory",
    method: "GET",
    path: "/v1/links/{id}/history",
    summary: "Read a link's recent backlog and rate",
    result: shapeOf(GetLinkHistoryResponseSchema),
    statuses: { 200: "The samples." },
    handle: ({ site, parameters, options }: Call<{ id: string }, unknown>) =>
      site.router.call.getLinkHistory(peerOf(parameters.id), options),
  }),
  route({
    id: "listAirtime",
    method: "GET",
    path: "/v1/airtime",
    summary: "List wire bytes by day, link and adapter",
    parameters: fieldsOf(ListAirtimeRequestSchema),
    result: shapeOf(ListAirtimeResponseSchema),
    statuses: { 200: "A page, newest day first." },
    handle: ({ site, parameters, options }: Call<object, unknown>) => site.router.call.listAirtime(parameters, options),
  }),
];

async function linksOf({ site, options }: Call<unknown, unknown>): Promise<LinkStatus[]> {
  return (await site.router.call.getStatus({}, options)).status?.links ?? [];
}
