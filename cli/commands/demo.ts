import type { Command } from "commander";
import type { DemoOptions } from "../demo/demo.ts";

export function addDemo(program: Command): void {
  program
    .command("demo")
    .description("run Central and two vessels here, over a simulated satellite link that gets cut")
    .option("--replay <FILE>", "carry this file's lines instead of generated telemetry; - is standard input")
    .option("--encoding <NAME>", "convert --replay from this encoding, such as windows-1252, to UTF-8")
    .option("--once", "use one vessel, print the counts and end; exit 1 unless each message arrived once")
    .option("--port <PORT>", "Central's first port; busy ones are passed over", "7400")
    .action(async (options: DemoOptions) => {
      const { runDemo } = await import("../demo/demo.ts");
      await runDemo(options);
    });
}
