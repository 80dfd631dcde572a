// Writes schema/config.schema.json from the schema that checks the config: `node scripts/config-schema.js`.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { must, ROOT } from "./run.js";

export const SCHEMA_FILE = join(ROOT, "schema/config.schema.json");

const VARIABLE = { $ref: "#/definitions/variable" };

/** The parser takes every scalar as a string. An editor sees YAML's types, which the `meta` of each scalar names. */
function forEditors(node) {
  if (Array.isArray(node)) return node.map(forEditors);
  if (typeof node !== "object" || node === null) return node;
  const { scalar, oneOrMore, shorthands, forms, ...rest } = node;
  if (forms) return { anyOf: forms.map(({ $schema: _, ...form }) => forEditors(form)) };
  if (scalar) {
    const { description, ...form } = scalar;
    const anyString = [form.type].flat().includes("string") && !form.pattern;
    // `version: 1` is as good as `version: "1"`.
    if (form.pattern && new RegExp(form.pattern).test("1")) form.type = ["string", "integer"];
    return { description, ...(anyString ? form : { anyOf: [form, VARIABLE] }) };
  }
  const plain = Object.fromEntries(Object.entries(rest).map(([key, value]) => [key, forEditors(value)]));
  if (oneOrMore) return { anyOf: [plain.items, plain] };
  return shorthands ? { anyOf: [{ enum: shorthands }, VARIABLE, plain] } : plain;
}

export async function createConfigSchema() {
  const { configSchema } = await import("../dist/src/config/schema.js");
  const generated = z.toJSONSchema(configSchema, { io: "input", target: "draft-7" });
  return {
    title: "Keyward configuration",
    description: "Keys and the forms of their values. `keyward check` also applies the rules that span several keys.",
    ...forEditors(generated),
    definitions: {
      variable: { description: "${NAME}, from the environment", type: "string", pattern: "\\$\\{\\w+\\}" },
    },
  };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  must("tsc", []);
  mkdirSync(join(ROOT, "schema"), { recursive: true });
  writeFileSync(SCHEMA_FILE, JSON.stringify(await createConfigSchema()));
  must("biome", ["format", "--write", SCHEMA_FILE]);
}
