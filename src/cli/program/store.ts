import type { Command } from "commander";
import { withConfig } from "./options.js";

const load = () => import("../commands/store.js");

export function addStoreCommands(program: Command): void {
  const store = program.command("store").description("start, back up or fill the store of API keys and revocations");
  const command = (usage: string, description: string): Command =>
    withConfig(store.command(usage).description(description)).option("--json", "print the result as JSON");

  command("init", "start an empty store; one that exists is left as it is").action(async (options) =>
    (await load()).init(options),
  );
  command("export [file]", "write all that is stored to a new file, or to standard output")
    .option("--force", "replace the file if it exists")
    .action(async (file, options) => (await load()).exportStore(file, options));
  command("import <file>", "add an export to the store (- reads standard input); nothing is un-revoked")
    .option("--dry-run", "check the file, and write nothing")
    .action(async (file, options) => (await load()).importStore(file, options));
}
