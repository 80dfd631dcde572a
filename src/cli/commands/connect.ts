import { X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContextOptions } from "node:tls";
import { type Client, Code, ConnectError, createClient, type Interceptor } from "@connectrpc/connect";
import { codeToString } from "@connectrpc/connect/protocol-connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { AdminService } from "../../../gen/keyward/v1/admin_pb.js";
import { AuthService } from "../../../gen/keyward/v1/auth_pb.js";
import { readEnvironment } from "../../config/environment.js";
import { bareToken } from "../../token/parse.js";
import { MAX_TIMER_MS } from "../../util/clock.js";
import { errorCode } from "../../util/errors.js";
import { isLoopback } from "../../util/loopback.js";
import { readTextFile } from "../../util/read-file.js";
import { visible } from "../../util/text.js";
import { trustOnly } from "../../util/tls.js";
import { CommandError, EXIT_FAILED, EXIT_USAGE, usageError } from "../io/errors.js";
import { readDuration } from "../io/option-values.js";

export interface ClientOptions {
  readonly server?: string;
  readonly adminTokenFile?: string;
  readonly allowHttp?: boolean;
  readonly caFile?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
  readonly timeout?: string;
  readonly json?: boolean;
}

const DEFAULT_SERVER = "http://127.0.0.1:8080";
/** Longer than a full queue of API keys takes to make. */
const DEFAULT_TIMEOUT = "30s";
/** Over a thousand of the largest keys. */
const MAX_REPLY_BYTES = 16 * 1024 * 1024;

const TLS_HINTS: readonly [RegExp, string][] = [
  [/SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)/, "; if its CA is a private one, pass --ca-file"],
  [/CERTIFICATE_REQUIRED/, "; pass --client-cert and --client-key"],
  [/EPROTO|WRONG_VERSION|ECONNRESET/, "; check http against https in the URL"],
];

/** Runs `work` against the service. A failed call ends the command with a message. */
export async function withAuth(
  options: ClientOptions,
  work: (auth: Client<typeof AuthService>) => Promise<void>,
): Promise<void> {
  const server = serverOf(options);
  await work(createClient(AuthService, transportTo(server, options, []))).catch((error) => {
    throw describe(error, server, "is not Keyward, or is its public_listen, where this command needs --issuer");
  });
}

export async function withAdmin(
  options: ClientOptions,
  work: (admin: Client<typeof AdminService>) => Promise<void>,
): Promise<void> {
  const server = serverOf(options);
  if (server.protocol === "http:" && !isLoopback(server.hostname) && !options.allowHttp) {
    throw usageError("the admin credential would cross the network in clear; use https, or pass --allow-http");
  }
  const authorization = `Bearer ${credentialOf(options)}`;
  const authorize: Interceptor = (next) => (request) => {
    request.header.set("authorization", authorization);
    return next(request);
  };
  await work(createClient(AdminService, transportTo(server, options, [authorize]))).catch((error) => {
    throw describe(error, server, "serves no admin calls: its config has no admin, or this is its public_listen");
  });
}

export const timeoutMsOf = ({ timeout = DEFAULT_TIMEOUT }: ClientOptions): number =>
  Math.min(readDuration("--timeout", timeout), MAX_TIMER_MS);

export function serverOf(options: ClientOptions, env = readEnvironment()): URL {
  const url = URL.parse(options.server ?? (env.KEYWARD_SERVER?.trim() || DEFAULT_SERVER));
  if (url && /^https?:$/.test(url.protocol) && !(url.username || url.password || url.search || url.hash)) return url;
  const source = options.server === undefined ? "KEYWARD_SERVER" : "--server";
  throw usageError(`${source}: must be an http or https URL without a user or query, such as ${DEFAULT_SERVER}`);
}

/** No option takes the credential itself, since other users can read a command line. */
function credentialOf({ adminTokenFile }: ClientOptions): string {
  const source = adminTokenFile === undefined ? "KEYWARD_ADMIN_TOKEN" : "--admin-token-file";
  const text = readOptionFile(source, adminTokenFile) ?? readEnvironment().KEYWARD_ADMIN_TOKEN;
  if (text === undefined) throw usageError("no admin credential: set KEYWARD_ADMIN_TOKEN, or pass --admin-token-file");
  const credential = bareToken(text);
  if (!/^[!-~]+$/.test(credential)) throw usageError(`${source}: must hold one token, in ASCII without spaces`);
  return credential;
}

function readOptionFile(flag: string, path: string | undefined): string | undefined {
  try {
    return path === undefined ? undefined : readTextFile(path);
  } catch (error) {
    throw usageError(`${flag}: ${(error as Error).message}`);
  }
}

function tlsOf(server: URL, { caFile, clientCert, clientKey }: ClientOptions): SecureContextOptions {
  if ((caFile ?? clientCert ?? clientKey) === undefined) return {};
  if (server.protocol !== "https:") throw usageError("--ca-file, --client-cert and --client-key need an https URL");
  if ((clientCert === undefined) !== (clientKey === undefined))
    throw usageError("--client-cert and --client-key go together");
  const ca = readOptionFile("--ca-file", caFile);
  const identity = {
    cert: readOptionFile("--client-cert", clientCert),
    key: readOptionFile("--client-key", clientKey),
  };
  const check = (use: () => unknown, problem: string): void => {
    try {
      use();
    } catch {
      throw usageError(problem);
    }
  };
  check(() => ca === undefined || new X509Certificate(ca), "--ca-file: holds no PEM certificate");
  check(() => createSecureContext(identity), "--client-cert and --client-key: are not a PEM certificate and its key");
  return { ...trustOnly(ca), ...identity };
}

function transportTo(server: URL, options: ClientOptions, interceptors: Interceptor[]) {
  return createConnectTransport({
    baseUrl: server.href,
    // It passes through any proxy, and no command needs a stream in both directions.
    httpVersion: "1.1",
    nodeOptions: tlsOf(server, options),
    defaultTimeoutMs: timeoutMsOf(options),
    readMaxBytes: MAX_REPLY_BYTES,
    interceptors,
  });
}

function describe(error: unknown, { origin }: URL, whenUnserved: string): unknown {
  if (!(error instanceof ConnectError)) return error;
  const failure = (message: string): CommandError =>
    new CommandError(visible(message), error.code === Code.InvalidArgument ? EXIT_USAGE : EXIT_FAILED);
  if (error.code === Code.Unimplemented) return failure(`${origin} ${whenUnserved}`);
  if (error.code === Code.DeadlineExceeded) return failure(`${origin} did not answer in time`);
  if (!(error.cause instanceof Error)) return failure(`${error.rawMessage} (${codeToString(error.code)})`);
  const code = errorCode(error.cause);
  return failure(`the call to ${origin} failed (${code})${TLS_HINTS.find(([form]) => form.test(code))?.[1] ?? ""}`);
}
