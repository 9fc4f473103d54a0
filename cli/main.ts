#!/usr/bin/env node
import { runProgram } from "./program.ts";

// grpc-js would print its own line beside each error that is reported here in plain words.
process.env.GRPC_VERBOSITY ??= "NONE";

await runProgram(process.argv.slice(2));
