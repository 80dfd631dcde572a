// The commands, their options and their help. Nothing here does any work: each command loads its code from
// `commands/` only when it runs, so that `--help` is quick and `serve` carries no code of the others.

import { Command } from "commander";
import { VERSION } from "../../util/version.js";
import { printError } from "../io/errors.js";
import { addDiagnosisCommands } from "./diagnostics.js";
import { addExamples } from "./examples.js";
import { withConfig } from "./options.js";
import { addClientCommands } from "./remote.js";
import { addStoreCommands } from "./store.js";

export function createProgram(): Command {
  const program = new Command("keyward").description("A JWT authorization service").version(VERSION).exitOverride();
  // The parser begins with "error: ", and puts a suggestion on a line of its own.
  program.configureOutput({
    outputError: (text) =>
      printError(
        text
          .replace(/^error: /, "")
          .trim()
          .replaceAll("\n", " "),
      ),
  });
  withConfig(program.command("serve").description("run the service")).action(async (options) =>
    (await import("../commands/serve.js")).serve(options),
  );
  program
    .command("dev")
    .description("run on loopback with a throwaway issuer, and print calls to try")
    .option("--listen <address>", "HOST:PORT on loopback (default: 127.0.0.1:8080, or a free port)")
    .action(async (options) => (await import("../commands/dev.js")).dev(options));
  addDiagnosisCommands(program);
  addClientCommands(program);
  addStoreCommands(program);
  addExamples(program);
  return program;
}
