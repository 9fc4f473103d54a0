import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";

const attributesOf = (list) => Object.fromEntries(list.map(({ key, value }) => [key, Object.values(value)[0]]));

/** An OTLP/HTTP collector on loopback. Each span that it keeps has its resource's attributes among its own. */
export async function startCollector() {
  const server = createServer(async (request, response) => {
    const { resourceSpans } = await json(request);
    if (request.url !== "/v1/traces" || collector.refusing) return response.writeHead(404).end();
    for (const { resource, scopeSpans } of resourceSpans) {
      for (const span of scopeSpans.flatMap(({ spans }) => spans)) {
        collector.spans.push({ ...span, attributes: attributesOf([...resource.attributes, ...span.attributes]) });
      }
    }
    response.writeHead(200, { "content-type": "application/json" }).end("{}");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const collector = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    spans: [],
    refusing: false,
    /** A trace as an outline of `site: name`, children under their parent by name. An orphan is a second root. */
    outline(traceId: string): string[] {
      const spans = collector.spans.filter((span) => span.traceId === traceId);
      const label = ({ attributes, name }) => `${attributes["fairlead.site"] ?? "app"}: ${name}`;
      const under = (parents, indent) =>
        parents
          .sort((a, b) => label(a).localeCompare(label(b)))
          .flatMap((parent) => [
            indent + label(parent),
            ...under(
              spans.filter((span) => span.parentSpanId === parent.spanId),
              `${indent}  `,
            ),
          ]);
      return under(
        spans.filter((span) => !spans.some(({ spanId }) => spanId === span.parentSpanId)),
        "",
      );
    },
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
  return collector;
}
