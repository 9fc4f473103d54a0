import { FAILURE_ROUTES } from "./failures.ts";
import { INBOX_ROUTES } from "./inboxes.ts";
import { LINK_ROUTES } from "./links.ts";
import { MESSAGE_ROUTES } from "./messages.ts";
import { OPERATION_ROUTES } from "./operations.ts";
import { REGISTRATION_ROUTES } from "./registrations.ts";
import { type Route, route } from "./route.ts";

/** Every route, under its heading in the OpenAPI document. */
export const ROUTES: Record<string, Route[]> = {
  Messages: MESSAGE_ROUTES,
  Inboxes: INBOX_ROUTES,
  Registrations: REGISTRATION_ROUTES,
  Links: LINK_ROUTES,
  Failures: FAILURE_ROUTES,
  Site: OPERATION_ROUTES,
  Documents: [
    document("getOpenApi", "/openapi.json", "Read this document", async () =>
      (await import("../documents/openapi.ts")).openApiDocument(ROUTES),
    ),
    document("getAsyncApi", "/asyncapi.json", "Read the AsyncAPI document of the AMQP surface", async () =>
      (await import("../documents/asyncapi.ts")).asyncApiDocument(),
    ),
  ],
};

function document(id: string, path: string, summary: string, build: () => Promise<object>): Route {
  let text: Promise<string> | undefined;
  return route({
    id,
    method: "GET",
    path,
    summary,
    open: true,
    produces: "application/json",
    statuses: { 200: "The document." },
    async handle({ exchange }) {
      text ??= build().then(JSON.stringify);
      await exchange.sendText(200, { "content-type": "application/json" }, await text);
    },
  });
}
