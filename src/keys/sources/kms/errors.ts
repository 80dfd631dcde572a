import { status } from "@grpc/grpc-js";
import { errorCode } from "../../../util/errors.js";
import { FetchError } from "../../key-source.js";

// Messages from Google's libraries are matched and never quoted: they can hold parts of a credentials file.

export type KmsMethod = keyof typeof ROLES;

const ROLES = {
  GetPublicKey: "roles/cloudkms.publicKeyViewer",
  GetCryptoKeyVersion: "roles/cloudkms.viewer",
  ListCryptoKeyVersions: "roles/cloudkms.viewer",
};

const HINTS: Partial<Record<status, string>> = {
  [status.NOT_FOUND]: "check project, location, key_ring, key and version",
  [status.FAILED_PRECONDITION]: "the version is not enabled, or the project cannot use the Cloud KMS API",
  [status.UNAUTHENTICATED]: "the Application Default Credentials were not accepted",
  [status.RESOURCE_EXHAUSTED]: "a quota is used up; raise it, or cache_ttl",
  [status.DEADLINE_EXCEEDED]: "no answer within refresh.timeout",
};

/** Asking again at once will not help. */
const REFUSALS = [status.PERMISSION_DENIED, status.RESOURCE_EXHAUSTED];

/** A call that KMS did not answer with what was asked for. */
export class KmsError extends FetchError {
  constructor(
    readonly status: status,
    message: string,
  ) {
    super("unreachable", message, { refused: REFUSALS.includes(status) });
  }
}

/** How KMS answers for a version that is switched off or deleted, but also for a project with its API off. */
export function suggestsRemoval(error: unknown): error is KmsError {
  return error instanceof KmsError && [status.FAILED_PRECONDITION, status.NOT_FOUND].includes(error.status);
}

export function callError(method: KmsMethod, error: unknown): KmsError {
  const { code, details, reason }: Record<string, unknown> = Object(error);
  const text = typeof details === "string" ? details : "";
  // Here the code is the token endpoint's, and says nothing about the key.
  if (text.includes("Getting metadata from plugin failed")) {
    return new KmsError(
      status.UNAUTHENTICATED,
      "the Application Default Credentials gave no access token for Cloud KMS",
    );
  }
  const known: status = typeof code === "number" && code in status ? code : status.UNKNOWN;
  // google.rpc.ErrorInfo, such as SERVICE_DISABLED or BILLING_DISABLED.
  const why = typeof reason === "string" && /^[A-Z][A-Z\d_]{0,62}$/.test(reason) ? reason : undefined;
  const hint = hintFor(method, known, why, text);
  return new KmsError(
    known,
    `Cloud KMS ${method}: ${status[known]}${why ? `, ${why}` : ""}${hint ? ` (${hint})` : ""}`,
  );
}

function hintFor(method: KmsMethod, code: status, reason: string | undefined, text: string): string | undefined {
  if (reason === "SERVICE_DISABLED") return "enable cloudkms.googleapis.com in the project";
  if (code === status.PERMISSION_DENIED) return `grant ${ROLES[method]} on the key, and check the key's name`;
  if (code !== status.UNAVAILABLE) return HINTS[code];
  if (/name resolution failed/i.test(text)) return "its host name does not resolve";
  if (/certificate/i.test(text)) return "its TLS certificate is not trusted";
  return /\bE(?:CONNREFUSED|CONNRESET|TIMEDOUT|HOSTUNREACH|NETUNREACH)\b/.exec(text)?.[0];
}

export function credentialsError(error: unknown): KmsError {
  return new KmsError(status.UNAUTHENTICATED, `no Application Default Credentials for Cloud KMS: ${whyNone(error)}`);
}

function whyNone(error: unknown): string {
  const code = errorCode(error);
  const text = error instanceof Error ? error.message : "";
  if (code === "SyntaxError") return "the credentials file is not JSON";
  if (code === "EACCES") return "the credentials file may not be read";
  if (text.includes("does not exist")) return "GOOGLE_APPLICATION_CREDENTIALS names no file";
  if (text.includes("does not contain")) return "the credentials file lacks a required field";
  if (text.includes("universe domain")) return "they are not of the universe in GOOGLE_CLOUD_UNIVERSE_DOMAIN";
  return "attach a service account, or set GOOGLE_APPLICATION_CREDENTIALS";
}
