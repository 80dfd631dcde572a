import { expect, test } from "vitest";
import { createProgram } from "../../dist/src/cli/program/program.js";

const below = (command) => command.commands.flatMap((child) => [child, ...below(child)]);
const nameOf = (command) => (command.parent ? `${nameOf(command.parent)} ${command.name()}` : command.name());

function examplesOf(command) {
  let help = "";
  command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
  const [, section = ""] = help.split(/^Examples?:\n/m);
  return section.split("\n").flatMap((line) => line.trim() || []);
}

/** The command that a line would run. Throws if the line has a wrong option, or lacks one. */
function commandRunBy(line) {
  const program = createProgram();
  let ran;
  for (const command of below(program).filter(({ commands }) => commands.length === 0)) {
    command.allowUnknownOption(false).action(() => {
      ran = nameOf(command);
    });
  }
  program.parse(line.split(" < ")[0].split(" ").slice(1), { from: "user" });
  return ran;
}

test.each(below(createProgram()).map((command) => [nameOf(command), command]))(
  "%s --help has an example, which the parser accepts",
  (name, command) => {
    const examples = examplesOf(command);
    expect(examples.length).toBeGreaterThan(0);
    for (const line of examples) expect(commandRunBy(line).startsWith(name), line).toBe(true);
  },
);
