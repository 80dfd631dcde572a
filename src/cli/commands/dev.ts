import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { formatPath } from "../../config/errors.js";
import { checkConfig } from "../../config/load.js";
import { readAddress } from "../../config/scalars.js";
import { startStandalone } from "../../process/standalone.js";
import { createLogs } from "../../telemetry/log.js";
import { isLoopback } from "../../util/loopback.js";
import { CommandError, EXIT_USAGE } from "../io/errors.js";
import { stopSignal } from "../io/signals.js";
import { DEV_AUDIENCE, startDevIssuer } from "./dev-issuer.js";

const DEFAULT_PORT = 8080;
const STANDARD_ERROR = 2;

export async function dev(options: { listen?: string }): Promise<void> {
  const stopped = stopSignal();
  const listen = await chooseAddress(options.listen);
  const issuer = await startDevIssuer();
  const baseDir = await mkdtemp(join(tmpdir(), "keyward-dev-"));
  const adminToken = randomBytes(24).toString("hex");
  try {
    const data = {
      listen,
      issuers: [{ name: "dev", issuer: issuer.url, audience: DEV_AUDIENCE }],
      policies: { "write-orders": { scopes: { all: ["orders.write"] } } },
      admin: { token: adminToken },
      api_keys: { issuer: `http://${listen}/jwks`, audience: DEV_AUDIENCE },
    };
    const config = await checkConfig(
      { data, baseDir, errors: [], locate: (path) => ({ label: formatPath(path), line: 0 }) },
      {},
    );
    // Quiet, so that the calls to paste stay on the screen.
    const { log } = createLogs("warn", STANDARD_ERROR);
    // Minted first, so that the greeting is out by the time that /readyz answers.
    const token = await issuer.mint();
    const replica = await startStandalone(config, { log, audit: log });
    process.stdout.write(greeting({ url: replica.addresses.url, issuerUrl: issuer.url, adminToken, token }));
    await stopped;
    await replica.stop();
  } finally {
    issuer.close();
    await rm(baseDir, { recursive: true, force: true });
  }
}

/** The port has to be known before the service starts, since API keys carry it in their `iss`. */
async function chooseAddress(given: string | undefined): Promise<string> {
  const address = readAddress(given ?? `127.0.0.1:${DEFAULT_PORT}`);
  if (!address || !isLoopback(address.host))
    throw new CommandError("--listen: must be HOST:PORT on loopback, such as 127.0.0.1:8080", EXIT_USAGE);
  const { host } = address;
  const free = (await probe(host, address.port)) ?? (given === undefined ? await probe(host, 0) : undefined);
  return `${host.includes(":") ? `[${host}]` : host}:${free ?? address.port}`;
}

/** The port, if it is free; for 0, one that is. */
async function probe(host: string, port: number): Promise<number | undefined> {
  const server = createServer();
  try {
    await once(server.listen(port, host), "listening");
    return (server.address() as AddressInfo).port;
  } catch {
    return undefined;
  } finally {
    await new Promise((resolve) => server.close(resolve));
  }
}

function greeting({
  url,
  issuerUrl,
  adminToken,
  token,
}: Record<"url" | "issuerUrl" | "adminToken" | "token", string>): string {
  return `Keyward is listening on ${url}. Its keys and its store are thrown away when it stops (Ctrl-C).

Try this first, in another terminal. It verifies a token from the throwaway issuer:
  curl -s ${url}/keyward.v1.AuthService/Verify -H 'content-type: application/json' -d '{"token":"${token}"}'

Status page: ${url}/

Get the published keys:
  curl -s ${url}/.well-known/jwks.json

Get a token with claims of your own, or rotate the issuer's key:
  curl -s ${issuerUrl}/token -d '{"sub":"user-2","roles":["admin"]}'
  curl -s ${issuerUrl}/rotate -X POST

Run admin commands, such as one that issues an API key:
  export KEYWARD_SERVER=${url} KEYWARD_ADMIN_TOKEN=${adminToken} DEV_ISSUER=${issuerUrl}
  npx keyward api-key create --subject user-2 --expires-in 30d
`;
}
