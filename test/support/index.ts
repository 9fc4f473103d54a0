// The harness for tests and benchmarks. Nothing here imports Vitest; use-mesh.ts does.
export * from "./cli.ts";
export * from "./faults.ts";
export * from "./mesh.ts";
export * from "./messages.ts";
export * from "./needs.ts";
export * from "./ports.ts";
export * from "./site.ts";
export * from "./site-process.ts";
export * from "./until.ts";
