import { once } from "node:events";
import { request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { createInterface } from "node:readline";
import { buffer } from "node:stream/consumers";
import { Ajv2020 } from "ajv/dist/2020.js";
import addFormats from "ajv-formats";
import { expect } from "vitest";
import type { ProcessName } from "../support/index.ts";

export const WITH_GATEWAY: ProcessName[] = ["registry", "router", "feedback", "gateway"];

/** Sends a request exactly as given, which fetch does not: it owns Host and normalises paths. */
export async function open(base: string, method: string, path: string, { body, headers = {}, ca, token } = {}) {
  const asIs = body === undefined || typeof body === "string" || body instanceof Uint8Array;
  const all = {
    ...(body !== undefined && { "content-type": "application/json" }),
    ...(token && { authorization: `Bearer ${token}` }),
    ...headers,
  };
  const request = (ca ? secureRequest : plainRequest)(base, { method, path, headers: all, ca, agent: false });
  const [response] = await once(request.end(asIs ? body : JSON.stringify(body)), "response");
  request.on("error", () => {});
  return response;
}

export async function ask(...request: Parameters<typeof open>) {
  const response = await open(...request);
  const { statusCode: status, headers } = response;
  const bytes = await buffer(response);
  const isJson = /json/.test(headers["content-type"]) && !headers["content-encoding"] && bytes.length > 0;
  return { status, headers, bytes, text: bytes.toString(), json: isJson ? JSON.parse(bytes.toString()) : undefined };
}

/** A client that checks every response against the OpenAPI document that its Gateway serves. */
export class Api {
  readonly #succeeded = new Set<string>();
  readonly #ajv = addFormats(new Ajv2020({ strict: false, allErrors: true }));

  static async at(base: string, access = {}): Promise<Api> {
    return new Api(base, (await ask(base, "GET", "/openapi.json", access)).json, access);
  }

  constructor(
    readonly base: string,
    readonly document,
    private readonly access,
  ) {
    // The document leaves room for later fields, but this release must send none that it does not describe.
    const closed = structuredClone(document);
    for (const schema of Object.values(closed.components.schemas)) schema.additionalProperties = false;
    this.#ajv.addSchema(closed, "api");
  }

  /** `line` is a method and a path, such as `GET /v1/links`. */
  async call(line: string, body?: unknown, headers = {}, token?: string) {
    const [method, path] = line.split(" ");
    const answer = await ask(this.base, method, path, { ...this.access, body, headers, token });
    const { pointer, content } = this.#described(method, path, answer.status, answer.headers);
    const type = answer.headers["content-type"]?.split(";")[0];
    expect(type, line).toBe(Object.keys(content ?? {})[0]);
    if (answer.json !== undefined) this.check(`${pointer}/content/${pointerPart(type)}/schema`, answer.json);
    return answer;
  }

  /** Opens a stream of server-sent events. */
  async events(path: string, token?: string) {
    const response = await open(this.base, "GET", path, { ...this.access, token });
    this.#described("GET", path, response.statusCode, response.headers);
    expect(response.headers["content-type"]).toBe("text/event-stream");
    const events = [];
    let name = "";
    createInterface({ input: response })
      .on("error", () => {})
      .on("line", (line) => {
        if (line.startsWith("event: ")) name = line.slice(7);
        if (line.startsWith("data: ")) events.push({ name, data: JSON.parse(line.slice(6)) });
      });
    return { events, close: () => response.destroy() };
  }

  check(pointer: string, json: unknown): void {
    const validate = this.#ajv.getSchema(`api#${pointer}`);
    validate(json);
    expect(validate.errors ?? [], JSON.stringify(json)).toEqual([]);
  }

  /** The operations under these tags that no call has yet seen succeed. */
  untried(...tags: string[]): string[] {
    return Object.values(this.document.paths)
      .flatMap(Object.values)
      .filter(({ operationId, tags: [tag] }) => tags.includes(tag) && !this.#succeeded.has(operationId))
      .map(({ operationId }) => operationId);
  }

  #described(method: string, target: string, status: number, headers) {
    const [path] = target.split("?");
    const fits = (template) => new RegExp(`^${template.replace(/\{\w+\}/g, "[^/]+")}$`).test(path);
    const template = path in this.document.paths ? path : Object.keys(this.document.paths).find(fits);
    const operation = this.document.paths[template][method.toLowerCase()];
    expect(Object.keys(operation.responses), `${method} ${target}`).toContain(String(status));
    const { headers: promised, content } = operation.responses[status];
    for (const name of Object.keys(promised)) expect(headers).toHaveProperty([name.toLowerCase()]);
    if (status < 300) this.#succeeded.add(operation.operationId);
    return { pointer: `/paths/${pointerPart(template)}/${method.toLowerCase()}/responses/${status}`, content };
  }
}

function pointerPart(part: string): string {
  return encodeURIComponent(part.replaceAll("/", "~1"));
}
