import crc32c from "crc-32/crc32c.js";
import { type AlgorithmName, findAlgorithm } from "../../../token/algorithms.js";
import { importPem } from "../../jwk/key-encodings.js";
import { isUsable, type PublicKey } from "../../jwk/public-key.js";
import { FetchError } from "../../key-source.js";
import type { PublicKeyAnswer } from "./client.js";
import { type KmsSettings, kidOf, versionName } from "./settings.js";

/** Raw PKCS#1, secp256k1, post-quantum and decryption keys also have public halves, but no algorithm of ours. */
const JWT_ALGORITHMS = new Map<unknown, AlgorithmName>([
  ["RSA_SIGN_PKCS1_2048_SHA256", "RS256"],
  ["RSA_SIGN_PKCS1_3072_SHA256", "RS256"],
  ["RSA_SIGN_PKCS1_4096_SHA256", "RS256"],
  ["RSA_SIGN_PKCS1_4096_SHA512", "RS512"],
  ["RSA_SIGN_PSS_2048_SHA256", "PS256"],
  ["RSA_SIGN_PSS_3072_SHA256", "PS256"],
  ["RSA_SIGN_PSS_4096_SHA256", "PS256"],
  ["RSA_SIGN_PSS_4096_SHA512", "PS512"],
  ["EC_SIGN_P256_SHA256", "ES256"],
  ["EC_SIGN_P384_SHA384", "ES384"],
  ["EC_SIGN_ED25519", "EdDSA"],
]);

export const WRONG_NAME = "Cloud KMS answered under another resource name; if project is a number, give its id";

/** Why a version with this KMS algorithm cannot serve; undefined if it can. */
export function refuseAlgorithm({ algorithm }: KmsSettings, kmsAlgorithm: unknown): string | undefined {
  const found = JWT_ALGORITHMS.get(kmsAlgorithm);
  if (found !== undefined && found === findAlgorithm(algorithm)?.canonical) return undefined;
  const meaning = found ? `which is ${found}` : "which signs no JWT that Keyward takes";
  return `the config says ${algorithm}, but the version's algorithm is ${kmsAlgorithm}, ${meaning}`;
}

/** Throws a `FetchError` unless the answer is intact, is for this version, and fits the configured algorithm. */
export function readKey(settings: KmsSettings, version: string, answer: PublicKeyAnswer): PublicKey {
  const kid = kidOf(settings, version);
  const problem = findDamage(settings, version, answer) ?? refuseAlgorithm(settings, answer.algorithm);
  const key = problem
    ? { kid, reason: problem }
    : importPem(answer.pem ?? "", { kid, alg: settings.algorithm, use: "sig" });
  if (isUsable(key)) return key;
  throw new FetchError("malformed", `the public key of version ${version} is unusable: ${key.reason}`, {
    skipped: [key],
  });
}

function findDamage(settings: KmsSettings, version: string, answer: PublicKeyAnswer): string | undefined {
  if (answer.name !== versionName(settings, version)) return WRONG_NAME;
  if (!answer.pemCrc32c) return "it came without a CRC32C checksum";
  const checksum = crc32c.buf(Buffer.from(answer.pem ?? "")) >>> 0;
  return String(answer.pemCrc32c.value) === String(checksum) ? undefined : "its CRC32C checksum does not match";
}
