// Reads from a trace alone when each message was synced, and when it was acknowledged.
import { BrotliCodec } from "../../services/router/link/brotli.ts";
import { frameOf } from "../support/sync-peer.ts";
import { type Call, Flow, type Socket } from "./trace.ts";

/** For each message's name, its earliest place in the trace. */
export type Places = Map<string, number>;

/** What a message's body ends with. It is there twice, since the end of a database page may cut one. */
export function labelOf(name: string): string {
  return `<<${name}>>`.repeat(2);
}

function namesIn(bytes: Buffer): string[] {
  return [...bytes.toString("latin1").matchAll(/<<([\w-]+)>>/g)].map((match) => match[1] as string);
}

function note(places: Places, names: string[], place: number): void {
  for (const name of names) places.set(name, Math.min(place, places.get(name) ?? place));
}

/** The first fsync of a file of the Router's store after the message was written to that file. */
export function synced(calls: Call[]): Places {
  const places: Places = new Map();
  const unsynced = new Map<string, string[]>();
  for (const [place, { kind, on, data }] of calls.entries()) {
    if (!/router\.db(-wal)?$/.test(on)) continue;
    const names = unsynced.get(on) ?? [];
    unsynced.set(on, names);
    if (kind === "write") names.push(...namesIn(data));
    if (kind === "sync") note(places, names.splice(0), place);
  }
  return places;
}

/** A sender's acknowledgement is the answer that holds the message's id. `names` is by id. */
export function toSenders(sockets: Socket[], names: Map<string, string>): Places {
  const places: Places = new Map();
  for (const { message, place } of sockets.flatMap(({ written }) => grpcMessages(written))) {
    // An id follows its length, which tells where its serial ends.
    const holds = (id: string) => message.includes(String.fromCharCode(id.length) + id);
    for (const [id, name] of names) if (holds(id)) note(places, [name], place);
  }
  return places;
}

/** A link's `ack` covers every numbered frame up to its count. */
export async function toLinks(sockets: Socket[]): Promise<Places> {
  const places: Places = new Map();
  for (const { read, written } of sockets) {
    const codec = new BrotliCodec(18);
    const numbered: string[][] = [];
    for (const { message } of grpcMessages(read)) {
      const { kind, restart } = frameOf(message);
      if (kind.case === "state") numbered.push([]);
      if (kind.case === "data") numbered.push(namesIn(await codec.inflate(kind.value, restart)));
    }
    codec.close();
    for (const { message, place } of grpcMessages(written)) {
      const { kind } = frameOf(message);
      if (kind.case === "ack") note(places, numbered.slice(0, Number(kind.value)).flat(), place);
    }
  }
  return places;
}

const BASIC_DELIVER = 60 * 65_536 + 60;
const BASIC_ACK = 60 * 65_536 + 80;

/** `basic.ack` covers one delivery of its channel, or with `multiple` all up to it. */
export function toRabbit(sockets: Socket[]): Places {
  const places: Places = new Map();
  for (const { read, written } of sockets) {
    const deliveries: { channel: number; tag: bigint; body: Buffer[] }[] = [];
    for (const { type, channel, payload } of amqpFrames(read)) {
      if (type === 3) deliveries.findLast((each) => each.channel === channel)?.body.push(payload);
      if (type !== 1 || payload.readUInt32BE() !== BASIC_DELIVER) continue;
      deliveries.push({ channel, tag: payload.readBigUInt64BE(5 + payload.readUInt8(4)), body: [] });
    }
    for (const { type, channel, payload, place } of amqpFrames(written)) {
      if (type !== 1 || payload.readUInt32BE() !== BASIC_ACK) continue;
      const [tag, multiple] = [payload.readBigUInt64BE(4), payload.readUInt8(12) === 1];
      for (const each of deliveries) {
        const covered = each.channel === channel && (multiple ? each.tag <= tag : each.tag === tag);
        if (covered) note(places, namesIn(Buffer.concat(each.body)), place);
      }
    }
  }
  return places;
}

/** Cuts a flow into whole frames, each with the place of its first byte. */
function framesOf(flow: Flow, start: number, headBytes: number, restOf: (head: Buffer) => number) {
  const frames: { frame: Buffer; place: number }[] = [];
  for (let at = start; at + headBytes <= flow.bytes.length; ) {
    const end = at + headBytes + restOf(flow.bytes.subarray(at));
    if (end <= flow.bytes.length) frames.push({ frame: flow.bytes.subarray(at, end), place: flow.placeOf(at) });
    at = end;
  }
  return frames;
}

function amqpFrames(flow: Flow) {
  const start = flow.bytes.toString("latin1", 0, 4) === "AMQP" ? 8 : 0;
  return framesOf(flow, start, 7, (head) => head.readUInt32BE(3) + 1).map(({ frame, place }) => ({
    type: frame.readUInt8(0),
    channel: frame.readUInt16BE(1),
    payload: frame.subarray(7, -1),
    place,
  }));
}

/** The messages of every stream in one direction of a plain HTTP/2 connection. */
function grpcMessages(flow: Flow): { message: Buffer; place: number }[] {
  const start = flow.bytes.toString("latin1", 0, 5) === "PRI *" ? 24 : 0;
  const parts = framesOf(flow, start, 9, (head) => head.readUIntBE(0, 3))
    .filter(({ frame }) => frame.readUInt8(3) === 0)
    .map(({ frame, place }) => ({ stream: frame.readUInt32BE(5), data: frame.subarray(9), place }));
  return [...new Set(parts.map(({ stream }) => stream))]
    .flatMap((id) =>
      framesOf(new Flow(parts.filter(({ stream }) => stream === id)), 0, 5, (head) => head.readUInt32BE(1)),
    )
    .map(({ frame, place }) => ({ message: frame.subarray(5), place }));
}
