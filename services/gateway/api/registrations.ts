import type { DescMessage } from "@bufbuild/protobuf";
import {
  CentralAdapterConfigSchema,
  TenantConfigSchema,
  VesselConfigSchema,
} from "../../../gen/fairlead/v1/adapter_pb.ts";
import { ListAdaptersRequestSchema, ListProblemsResponseSchema } from "../../../gen/fairlead/v1/registry_pb.ts";
import { FairleadError, invalid, quote } from "../../../lib/errors.ts";
import type { CallOptions } from "../../../lib/grpc/client.ts";
import { fieldsOf, shapeOf } from "../json/contract-shapes.ts";
import { TEXT } from "../json/scalars.ts";
import { type Fields, struct } from "../json/shape.ts";
import { HttpError } from "../problem.ts";
import { pageOf } from "./pages.ts";
import { type Call, Reply, type Route, route } from "./route.ts";

/** The Registry treats its three kinds alike, and names their RPCs and fields after them. */
interface Kind {
  name: "Adapter" | "Vessel" | "Tenant";
  config: DescMessage;
  /** The field of `config` that identifies one. */
  key: string;
}

interface Registration {
  config: Fields;
  file: string;
  etag: string;
}

const ADAPTER: Kind = { name: "Adapter", config: CentralAdapterConfigSchema, key: "name" };
const ETAG = { ETag: "Changes whenever the registration does." };
const LOCATION = { Location: "The registration's path." };
const IF_MATCH = { "If-Match": "Only if the registration has this ETag; `*` is any." };
const STALE = { 412: "The condition in `If-Match` or `If-None-Match` does not hold." };

export const REGISTRATION_ROUTES: Route[] = [
  ...collection("/v1/adapters", ADAPTER),
  ...collection("/v1/vessels", { name: "Vessel", config: VesselConfigSchema, key: "imo" }),
  ...collection("/v1/tenants", { name: "Tenant", config: TenantConfigSchema, key: "id" }),
  route({
    id: "listProblems",
    method: "GET",
    path: "/v1/problems",
    summary: "List what is wrong with the registration files",
    result: shapeOf(ListProblemsResponseSchema),
    statuses: { 200: "The errors and warnings." },
    handle: ({ site, options }) => site.registry.call.listProblems({}, options),
  }),
  ...collection("/drexadapters/apps", ADAPTER).map(onlyAtCloud),
];

function onlyAtCloud(original: Route): Route {
  return {
    ...original,
    id: original.id.replace("Adapter", "CloudApp"),
    description: "At the cloud only, where it is the same as under `/v1/adapters`.",
    refusals: { 404: "This site is not the cloud.", ...original.refusals },
    async handle(call) {
      if (call.settings.site === "cloud") return original.handle(call);
      throw new FairleadError("NOT_FOUND", "only the cloud has /drexadapters/apps; on this site use /v1/adapters");
    },
  };
}

function collection(path: string, { name, config, key }: Kind): Route[] {
  const noun = name.toLowerCase();
  const shape = struct<Fields>(name, `A registered ${noun}.`, [
    ...fieldsOf(config),
    { name: "file", shape: TEXT, about: "Its file, under the site's root.", readOnly: true },
    { name: "etag", shape: TEXT, about: "Its ETag, without the quotes.", readOnly: true },
  ]);
  const one = {
    path: `${path}/{${key}}`,
    parameters: [{ name: key, shape: TEXT, about: `The ${noun}'s \`${key}\`.` }],
  };
  const missing = { 404: `No such ${noun} is registered.` };
  const flat = ({ config, file, etag }: Registration): Fields => ({ ...config, file, etag });

  const ask = ({ site, options }: Call<unknown, unknown>, rpc: string, request: Fields): Promise<Fields> => {
    const stubs = site.registry.call as unknown as Record<string, (request: Fields, options: CallOptions) => never>;
    return (stubs[rpc] as (typeof stubs)[string])(request, options);
  };
  const get = async (call: Call<Fields, unknown>): Promise<Registration> =>
    (await ask(call, `get${name}`, call.parameters))[noun] as Registration;
  const put = async (call: Call<unknown, Fields>, request: Fields): Promise<Reply<Fields>> => {
    const answer = await ask(call, `put${name}`, request);
    const written = answer[noun] as Registration;
    const location = `${path}/${encodeURIComponent(written.config[key] as string)}`;
    return new Reply(answer.created ? 201 : 200, { etag: `"${written.etag}"`, location }, flat(written));
  };

  /** Runs a write under the request's conditions. The Registry judges them, in the same step as the write. */
  const conditionally = async <T>(call: Call<Fields, unknown>, write: (ifMatch: string) => Promise<T>): Promise<T> => {
    const tags = call.exchange.header("if-match")?.split(",") ?? [];
    const etags = tags.map((tag) => tag.trim().replace(/^"(.+)"$/, "$1"));
    if (etags.includes("")) throw invalid("If-Match", "empty; give the ETag of the last read, or *");
    try {
      const inForce = etags.length > 1 ? (await get(call)).etag : undefined;
      return await write(etags.find((etag) => etag === inForce) ?? etags[0] ?? "");
    } catch (error) {
      if (!(error instanceof FairleadError)) throw error;
      const stale = etags.length > 0 && (error.code === "NOT_FOUND" || error.reason === "ETAG_MISMATCH");
      if (!stale && error.code !== "ALREADY_EXISTS") throw error;
      throw new HttpError(412, error.code, error.message, { reason: error.reason });
    }
  };

  return [
    route({
      id: `list${name}s`,
      method: "GET",
      path,
      summary: `List the ${noun}s`,
      parameters: fieldsOf(ListAdaptersRequestSchema),
      result: pageOf(name, `${noun}s`, shape),
      statuses: { 200: `A page, by \`${key}\`.` },
      async handle(call: Call<Fields, unknown>) {
        const page = await ask(call, `list${name}s`, call.parameters);
        return { items: (page[`${noun}s`] as Registration[]).map(flat), nextPageToken: page.nextPageToken as string };
      },
    }),
    route({
      id: `create${name}`,
      method: "POST",
      path,
      summary: `Register a new ${noun}`,
      body: shape,
      result: shape,
      statuses: { 201: "Its file is written." },
      answerHeaders: { ...ETAG, ...LOCATION },
      refusals: { 409: "It is registered already, or this site has no such folder." },
      handle: (call) => put(call, { config: call.body, createOnly: true }),
    }),
    route({
      ...one,
      id: `get${name}`,
      method: "GET",
      summary: `Read one ${noun}`,
      headers: { "If-None-Match": "Answer 304 if the registration still has this ETag." },
      result: shape,
      statuses: { 200: "What is in force.", 304: "It has not changed." },
      answerHeaders: ETAG,
      refusals: missing,
      async handle(call: Call<Fields, unknown>) {
        const found = await get(call);
        const etag = `"${found.etag}"`;
        return call.exchange.holds(etag) ? new Reply<Fields>(304, { etag }) : new Reply(200, { etag }, flat(found));
      },
    }),
    route({
      ...one,
      id: `put${name}`,
      method: "PUT",
      summary: `Register or replace one ${noun}`,
      headers: { ...IF_MATCH, "If-None-Match": "`*`: only if it is not registered yet." },
      body: shape,
      result: shape,
      statuses: { 200: "Its file is replaced.", 201: "Its file is written." },
      answerHeaders: { ...ETAG, ...LOCATION },
      refusals: { 409: "This site has no such folder, or the file cannot be written.", ...STALE },
      handle(call: Call<Fields, Fields>) {
        const { body, parameters, exchange } = call;
        if (key in body && body[key] !== parameters[key]) {
          throw invalid(key, `${quote(body[key] as string)} differs from the path; make them equal, or leave it out`);
        }
        const unless = exchange.header("if-none-match");
        if (unless !== undefined && unless !== "*") throw invalid("If-None-Match", "a write takes only *");
        const request = { config: { ...body, ...parameters }, createOnly: unless === "*" };
        return conditionally(call, (ifMatch) => put(call, { ...request, ifMatch }));
      },
    }),
    route({
      ...one,
      id: `delete${name}`,
      method: "DELETE",
      summary: `Remove one ${noun}`,
      headers: IF_MATCH,
      statuses: { 204: "Its file is gone." },
      refusals: { ...missing, 409: "The file cannot be deleted.", ...STALE },
      handle: (call: Call<Fields, unknown>) =>
        conditionally(call, (ifMatch) => ask(call, `delete${name}`, { ...call.parameters, ifMatch })),
    }),
  ];
}
