import { ALGORITHM_NAMES } from "../../token/algorithms.js";
import type { JsonObject } from "../../util/json.js";

// How honest servers misspell a JWK. Only a key's own description is read this freely: a token's `alg` stays exact.

const plain = (name: string): string => name.toLowerCase().replace(/[-_]/g, "");

function spellings(names: Record<string, readonly string[]>): Map<string, string> {
  return new Map(
    Object.entries(names).flatMap(([name, others]) => [name, ...others].map((other) => [plain(other), name])),
  );
}

const XML_SIGNATURE = "http://www.w3.org/2001/04/xmldsig-more#";

/** Java's and .NET's names are among them. */
const ALGORITHMS = spellings({
  ...Object.fromEntries(ALGORITHM_NAMES.map((name) => [name, []])),
  ...Object.fromEntries(
    [256, 384, 512].flatMap((bits) => [
      [`RS${bits}`, [`RSA${bits}`, `RSA-SHA${bits}`, `SHA${bits}withRSA`, `${XML_SIGNATURE}rsa-sha${bits}`]],
      [`ES${bits}`, [`SHA${bits}withECDSA`, `${XML_SIGNATURE}ecdsa-sha${bits}`, ...(bits === 512 ? ["ES521"] : [])]],
    ]),
  ),
});

const VALUES = new Map([
  ["alg", ALGORITHMS],
  ["kty", spellings({ RSA: ["RSA-HSM"], EC: ["EC-HSM"], OKP: [], oct: [] })],
  [
    "crv",
    spellings({ "P-256": ["secp256r1", "prime256v1"], "P-384": ["secp384r1"], "P-521": ["secp521r1"], Ed25519: [] }),
  ],
  // A SPIFFE bundle marks the keys that sign JWTs in this way.
  ["use", spellings({ sig: ["jwt-svid"], enc: [] })],
]);

/** The JWK with its members and their names as RFC 7517 spells them. What is not recognised stays, to be refused. */
export function normalizeJwk(entry: JsonObject): JsonObject {
  const members = new Map<string, unknown>();
  for (const [given, value] of Object.entries(entry)) {
    // Serializers write null or "" for a member that is not there, and .NET's write Kty and KeyOps.
    if (value === null || value === "") continue;
    const name = plain(given) === "keyops" ? "key_ops" : given.toLowerCase();
    if (members.has(name) && given !== name) continue;
    members.set(name, (typeof value === "string" && VALUES.get(name)?.get(plain(value.trim()))) || value);
  }
  if (!members.has("kty") && members.has("n")) members.set("kty", "RSA");
  // The key type in place of an algorithm names none.
  if (members.get("alg") === members.get("kty")) members.delete("alg");
  return Object.fromEntries(members);
}

/** A certificate's thumbprint in base64url (RFC 7517 sections 4.8, 4.9), also from padded base64, hex, or base64 of hex. */
export function normalizeThumbprint(x5t: string): string {
  const bare = x5t
    .replace(/(=|%3d){1,2}$/i, "")
    .replaceAll("+", "-")
    .replaceAll("/", "_");
  const forms = [bare.replaceAll(":", ""), Buffer.from(bare, "base64url").toString("latin1")];
  const hex = forms.find((text) => /^(?:[\da-f]{40}|[\da-f]{64})$/i.test(text));
  return hex ? Buffer.from(hex, "hex").toString("base64url") : bare;
}
