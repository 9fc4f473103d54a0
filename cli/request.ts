import { bytes, connect, grpc, type MessageOptions as SdkOptions } from "../client/index.ts";
import { formatAddress } from "../lib/address.ts";
import { invalid } from "../lib/errors.ts";
import { parseDuration } from "../lib/units.ts";
import { readBody } from "./input.ts";
import { messageFrom } from "./message-fields.ts";
import type { BodyOptions, MessageOptions } from "./message-flags.ts";
import { checkReachable } from "./outage.ts";
import { write } from "./output.ts";
import { type SiteOptions, withSite } from "./site-client.ts";

export interface RequestOptions extends MessageOptions, BodyOptions, SiteOptions {
  timeout: string;
}

export async function request(text: string | undefined, options: RequestOptions): Promise<void> {
  const { target, capabilities, headers, messageId, contentType, orderKey, tenant } = messageFrom(options);
  const timeoutMs = parseDuration(options.timeout, "--timeout");
  if (timeoutMs === 0) throw invalid("--timeout", "give a time above zero, such as 30s");
  if (text === undefined && options.file === undefined)
    throw invalid("BODY", "missing; give the text as an argument, or a file with --file");
  const body = await readBody(text, options);
  await withSite(options, ({ router }) => checkReachable(router));

  const { at, token, ca, tls } = options;
  const client = connect(options.from, { transport: grpc({ at, token, ca, tls }), serializer: bytes() });
  const { required, optional } = capabilities ?? {};
  const to = target?.adapter === "" ? { site: target.site, required, optional } : formatAddress(target);
  const priority = options.priority?.toLowerCase() as SdkOptions["priority"];
  try {
    const fields = { headers, messageId, contentType, orderKey, tenant, priority, timeoutMs };
    await write(Buffer.concat([await client.request<Uint8Array>(to, body, fields), Buffer.from("\n")]));
  } finally {
    await client.close();
  }
}
