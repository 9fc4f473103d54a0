import { readFile } from "node:fs/promises";
import { fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import type { About } from "../json/shape.ts";

/** The build writes this file. Generated code leaves out the comments that it holds. */
const CONTRACTS = new URL("../../../contracts.binpb", import.meta.url);

/** The numbers of `message_type` and `field` in descriptor.proto, which start the paths of their comments. */
const MESSAGES = 4;
const FIELDS = 2;

/** Returns a function that finds a message's or a field's comment, with names spelt as JSON spells them. */
export async function readComments(): Promise<(about: About) => string> {
  const comments = new Map<string, string>();
  for (const file of fromBinary(FileDescriptorSetSchema, await readFile(CONTRACTS)).file) {
    for (const { path, leadingComments } of file.sourceCodeInfo?.location ?? []) {
      if (leadingComments !== "") comments.set(`${file.name} ${path}`, leadingComments);
    }
  }
  return (about) => {
    if (typeof about === "string") return about;
    const message = about.kind === "message" ? about : about.parent;
    const path = [MESSAGES, message.file.messages.indexOf(message)];
    if (about.kind === "field") path.push(FIELDS, message.fields.indexOf(about));
    return (comments.get(`${message.file.proto.name} ${path}`) ?? "")
      .trim()
      .replace(/\s+/g, " ")
      .replace(/`[a-z_.]+`/g, (name) => name.replace(/_([a-z])/g, (_match, letter: string) => letter.toUpperCase()));
  };
}
