import { timestampMs } from "@bufbuild/protobuf/wkt";
import {
  type ApiKey,
  ApiKeySchema,
  CreateApiKeyResponseSchema,
  GetApiKeyResponseSchema,
  RevokeApiKeyResponseSchema,
} from "../../../gen/keyward/v1/admin_pb.js";
import { parseToken } from "../../token/parse.js";
import { usageError } from "../io/errors.js";
import { type ExpiryOptions, readExpiry, readFilter, readLimit } from "../io/option-values.js";
import { type Columns, formatTime, jsonOf, print, printJson, printListing, remark } from "../io/output.js";
import { type ClientOptions, withAdmin } from "./connect.js";

interface CreateOptions extends ClientOptions, ExpiryOptions {
  readonly subject: string;
  readonly name?: string;
  readonly scope?: string[];
  readonly claims?: string;
}

const COLUMNS: Columns<ApiKey> = {
  kid: ({ kid }) => kid,
  state: ({ revoked, expiresAt }) =>
    revoked ? "revoked" : expiresAt && timestampMs(expiresAt) <= Date.now() ? "expired" : "active",
  created: ({ createdAt }) => formatTime(createdAt),
  expires: ({ expiresAt }) => formatTime(expiresAt),
  subject: ({ subject }) => subject,
  name: ({ name }) => name,
  scopes: ({ scopes }) => scopes.join(" "),
};

export function create(options: CreateOptions): Promise<void> {
  const request = {
    subject: options.subject,
    expiresAt: readExpiry(options),
    name: options.name,
    scopes: options.scope?.flatMap((scopes) => scopes.trim().split(/\s+/)),
    claimsJson: options.claims,
  };
  return withAdmin(options, async (admin) => {
    const response = await admin.createApiKey(request);
    if (options.json) return printJson(jsonOf(CreateApiKeyResponseSchema, response));
    const until = formatTime(response.apiKey?.expiresAt);
    remark(`Created API key ${response.kid}, good until ${until}. Its token is shown only now:`);
    return print(response.token);
  });
}

export function get(kid: string, options: ClientOptions): Promise<void> {
  return withAdmin(options, async (admin) => {
    const response = await admin.getApiKey({ kid: kidOf(kid) });
    if (options.json) await printJson(jsonOf(GetApiKeyResponseSchema, response));
    else if (response.apiKey) await printFields(response.apiKey);
  });
}

export function list(options: ClientOptions & { subject?: string; limit?: string }): Promise<void> {
  const subject = readFilter("--subject", options.subject);
  return withAdmin(options, (admin) =>
    printListing({
      schema: ApiKeySchema,
      member: "apiKeys",
      columns: COLUMNS,
      whenEmpty: "No API keys.",
      json: options.json,
      limit: readLimit(options.limit),
      read: (pageToken) =>
        admin.listApiKeys({ subject, pageToken }).then((page) => ({ ...page, entries: page.apiKeys })),
    }),
  );
}

export function revoke(kid: string, options: ClientOptions): Promise<void> {
  return withAdmin(options, async (admin) => {
    const response = await admin.revokeApiKey({ kid: kidOf(kid) });
    if (options.json) return printJson(jsonOf(RevokeApiKeyResponseSchema, response));
    return print(`Revoked API key ${response.apiKey?.kid} of ${response.apiKey?.subject}.`);
  });
}

/** Whoever finds a leaked key has its token at hand, and not its kid. */
function kidOf(text: string): string {
  const token = parseToken(text);
  if (!token) return text;
  if (typeof token.header.kid !== "string") throw usageError("the token has no kid, so it is not an API key");
  return token.header.kid;
}

async function printFields(key: ApiKey): Promise<void> {
  const fields: Columns<ApiKey> = { ...COLUMNS, revoked: ({ revokedAt }) => formatTime(revokedAt) };
  for (const [name, cell] of Object.entries(fields)) await print(`${name.padEnd(8)} ${cell(key) || "-"}`);
}
