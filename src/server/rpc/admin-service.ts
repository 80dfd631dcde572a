import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { HandlerContext, ServiceImpl } from "@connectrpc/connect";
import {
  type AdminService,
  type ApiKeySchema,
  RevocationKind,
  type RevocationSchema,
} from "../../../gen/keyward/v1/admin_pb.js";
import type { Admin } from "../../admin/admin.js";
import type { NewRevocation } from "../../admin/revocations.js";
import { ServiceError } from "../../service/errors.js";
import { isApiKeyKid } from "../../store/api-key-cache.js";
import type { ApiKeyRecord, Revocation } from "../../store/store.js";
import { logHash } from "../../telemetry/log.js";
import { requestIdIn } from "./call.js";
import { fromIssuerHealth, toTimestamp } from "./messages.js";

/** A handler notes here what the call was about, once that is known to be fit for the audit trail. */
interface Note {
  readonly requestId: string;
  about?: Record<string, string>;
}

export function createAdminService(admin: Admin): ServiceImpl<typeof AdminService> {
  /** Wraps every handler: it authenticates the admin first, and writes the audit trail afterwards. */
  function guarded<Request, Response>(handle: (request: Request, note: Note) => Promise<Response>) {
    return async (request: Request, context: HandlerContext): Promise<Response> => {
      const note: Note = { requestId: requestIdIn(context) ?? randomUUID() };
      let actor: string | undefined;
      let result = "ok";
      try {
        actor = await admin.authenticate(context.requestHeader.get("authorization") ?? undefined, note.requestId);
        return await handle(request, note);
      } catch (error) {
        result = error instanceof ServiceError ? error.code : "failed";
        throw error;
      } finally {
        admin.audit.record({ rpc: context.method.name, actor, result, ...note });
      }
    };
  }

  function noted(record: ApiKeyRecord, note: Note): { apiKey: MessageInitShape<typeof ApiKeySchema> } {
    note.about = { kid: record.kid, subject_hash: logHash(record.subject) };
    return { apiKey: fromRecord(record) };
  }

  async function revoke(request: NewRevocation, note: Note) {
    note.about = { target_hash: logHash(request.target) };
    const { warnings, ...revocation } = await admin.revocations.revoke(request);
    note.about = { ...note.about, issuer: revocation.issuer, revocation: revocation.id };
    return { revocation: fromRevocation(revocation), warnings: [...warnings] };
  }

  return {
    createApiKey: guarded(async (request, note) => {
      const { record, token } = await admin.apiKeys.create({ ...request, expiresAtMs: toMs(request.expiresAt) });
      return { kid: record.kid, token, ...noted(record, note) };
    }),
    getApiKey: guarded(async ({ kid }, note) => noted(await admin.apiKeys.get(kid), note)),
    listApiKeys: guarded(async (request, note) => {
      if (request.subject !== "") note.about = { subject_hash: logHash(request.subject) };
      const { records, nextPageToken } = await admin.apiKeys.list(request);
      return { apiKeys: records.map(fromRecord), nextPageToken };
    }),
    revokeApiKey: guarded(async ({ kid }, note) => {
      // Also of a call that fails, since its write may have happened.
      if (isApiKeyKid(kid)) note.about = { kid };
      return noted(await admin.apiKeys.revoke(kid), note);
    }),
    revokeKey: guarded(({ issuer, kid }, note) => revoke({ kind: "key", issuer, target: kid }, note)),
    revokeToken: guarded(({ issuer, jti, expiresAt }, note) =>
      revoke({ kind: "token", issuer, target: jti, expiresAtMs: toMs(expiresAt) }, note),
    ),
    revokeSubject: guarded(({ issuer, subject }, note) => revoke({ kind: "subject", issuer, target: subject }, note)),
    listRevocations: guarded(async (request) => {
      const { revocations, nextPageToken } = await admin.revocations.list(request);
      return { revocations: revocations.map(fromRevocation), nextPageToken };
    }),
    deleteRevocation: guarded(async ({ id }, note) => {
      await admin.revocations.delete(id);
      note.about = { revocation: id };
      return {};
    }),
    refreshKeys: guarded(async ({ issuer }, note) => {
      const issuers = await admin.refreshKeys(issuer, note.requestId);
      note.about = { issuer };
      return { issuers: issuers.map(fromIssuerHealth) };
    }),
  };
}

function toMs(time: Timestamp | undefined): number | undefined {
  return time && Number(time.seconds) * 1000 + Math.ceil(time.nanos / 1e6);
}

function fromRecord({
  kid,
  subject,
  name,
  scopes,
  createdAtMs,
  expiresAtMs,
  revokedAtMs,
}: ApiKeyRecord): MessageInitShape<typeof ApiKeySchema> {
  return {
    kid,
    subject,
    name,
    scopes: [...scopes],
    createdAt: toTimestamp(createdAtMs),
    expiresAt: toTimestamp(expiresAtMs),
    revoked: revokedAtMs !== undefined,
    revokedAt: toTimestamp(revokedAtMs),
  };
}

const KINDS = {
  key: [RevocationKind.KEY, "kid"],
  token: [RevocationKind.TOKEN, "jti"],
  subject: [RevocationKind.SUBJECT, "subject"],
} as const;

function fromRevocation({
  id,
  kind,
  issuer,
  target,
  revokedAtMs,
  expiresAtMs,
}: Revocation): MessageInitShape<typeof RevocationSchema> {
  const [value, field] = KINDS[kind];
  return {
    id,
    kind: value,
    issuer,
    target: { case: field, value: target },
    revokedAt: toTimestamp(revokedAtMs),
    expiresAt: toTimestamp(expiresAtMs),
  };
}
