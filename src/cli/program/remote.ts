import { type Command, Option } from "commander";

const loadKeys = () => import("../commands/keys.js");
const loadApiKey = () => import("../commands/api-key.js");
const loadRevoke = () => import("../commands/revoke.js");

/** Adds a command with the options of `ClientOptions`, which its help lists apart from its own. */
function client(parent: Command, usage: string, description: string, { admin = true } = {}): Command {
  const command = parent.command(usage).description(description).option("--json", "print the result as JSON");
  const connection = (flags: string, text: string) => command.addOption(new Option(flags, text).helpGroup("Service:"));
  connection("--server <url>", "its address (default: $KEYWARD_SERVER, else http://127.0.0.1:8080)");
  if (admin) {
    connection("--admin-token-file <file>", "holds the admin credential (default: $KEYWARD_ADMIN_TOKEN)");
    connection("--allow-http", "send the credential without TLS, also beyond loopback");
  }
  connection("--ca-file <file>", "trust these CA certificates (PEM) instead of the built-in ones");
  connection("--client-cert <file>", "a certificate (PEM), for a service that demands one");
  connection("--client-key <file>", "its private key (PEM)");
  connection("--timeout <duration>", "how long to wait for an answer (default: 30s)");
  return command;
}

const withExpiry = (command: Command, what: string): Command =>
  command
    .option("--expires-in <duration>", `how long ${what} lasts, such as 12h or 30d`)
    .addOption(new Option("--expires-at <time>", "or its end, such as 2031-01-31T00:00:00Z").conflicts("expiresIn"));

const withLimit = (command: Command): Command => command.option("--limit <count>", "stop after this many");

export function addClientCommands(program: Command): void {
  const onlyIssuer = ["--issuer <name>", "only this issuer"] as const;
  client(program, "keys", "list the signing keys that a running service holds", { admin: false })
    .option(...onlyIssuer)
    .action(async (options) => (await loadKeys()).keys(options));
  client(program, "watch", "print signing keys as they change, until interrupted", { admin: false })
    .option(...onlyIssuer)
    .action(async (options) => (await loadKeys()).watch(options));
  client(program, "refresh", "make a running service fetch its keys now")
    .option(...onlyIssuer)
    .action(async (options) => (await loadKeys()).refresh(options));
  addApiKeyCommands(program.command("api-key").description("create, look up and revoke API keys"));
  addRevokeCommands(program.command("revoke").description("cut off a signing key, a token or a subject"));
}

function addApiKeyCommands(parent: Command): void {
  withExpiry(client(parent, "create", "make an API key, and print its token this one time"), "the key")
    .requiredOption("--subject <subject>", "whom the key stands for")
    .option("--name <label>", "a label for people")
    .option("--scope <scopes...>", "what the key may do; spaced or repeated")
    .option("--claims <json>", "a JSON object of further claims")
    .action(async (options) => (await loadApiKey()).create(options));
  client(parent, "get <kid>", "show an API key").action(async (kid, options) => (await loadApiKey()).get(kid, options));
  withLimit(client(parent, "list", "list API keys, newest first"))
    .option("--subject <subject>", "only this subject's")
    .action(async (options) => (await loadApiKey()).list(options));
  client(parent, "revoke <kid>", "revoke an API key for good").action(async (kid, options) =>
    (await loadApiKey()).revoke(kid, options),
  );
}

function addRevokeCommands(parent: Command): void {
  const revoking = (usage: string, description: string): Command =>
    client(parent, usage, description).requiredOption("--issuer <name>", "the issuer's name in the config");
  revoking("key <kid>", "stop a signing key, and with it all its tokens").action(async (kid, options) =>
    (await loadRevoke()).key(kid, options),
  );
  withExpiry(
    revoking("token <jti>", "stop one token, given by its jti or whole (- reads it from standard input)"),
    "the token",
  ).action(async (jti, options) => (await loadRevoke()).token(jti, options));
  revoking("subject <subject>", "stop a subject's tokens so far; with --issuer api-keys, its API keys").action(
    async (subject, options) => (await loadRevoke()).subject(subject, options),
  );
  withLimit(client(parent, "list", "list the revocations in force"))
    .option("--issuer <name>", "only this issuer's")
    .action(async (options) => (await loadRevoke()).list(options));
  client(parent, "delete <id>", "lift a revocation").action(async (id, options) =>
    (await loadRevoke()).lift(id, options),
  );
}
