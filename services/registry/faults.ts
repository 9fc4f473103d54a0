import { create } from "@bufbuild/protobuf";
import { type Problem, ProblemSchema } from "../../gen/fairlead/v1/registry_pb.ts";

/** A problem, before it is tied to its file. */
export interface Fault {
  message: string;
  mend: string;
  field?: string;
  line?: number;
  warning?: boolean;
}

const MAX_FAULTS_OF_A_SEVERITY = 10;

/** Gathers what is wrong with one file, up to a bound. */
export class Faults {
  readonly errors: Fault[] = [];
  readonly warnings: Fault[] = [];

  error(field: string, message: string, mend: string): void {
    if (this.errors.length < MAX_FAULTS_OF_A_SEVERITY) this.errors.push({ field, message, mend });
  }

  warn(field: string, message: string, mend: string): void {
    if (this.warnings.length < MAX_FAULTS_OF_A_SEVERITY) this.warnings.push({ field, message, mend, warning: true });
  }
}

export function problemOf(file: string, fault: Fault): Problem {
  return create(ProblemSchema, { file, ...fault });
}
