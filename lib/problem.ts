import type { Problem } from "../gen/fairlead/v1/registry_pb.ts";
import { printable } from "./errors.ts";

/** A fault in a registration file on one line: where, what, and the mend. */
export function describeProblem({ file, line, field, message, mend }: Problem): string {
  return printable(`${file}${line > 0 ? `:${line}` : ""}: ${field === "" ? "" : `${field}: `}${message}; ${mend}`);
}
