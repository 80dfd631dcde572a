// A public key or certificate that is not a JWK: PEM, or the DER inside it as consoles show and download it.
import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { importJwk, type PublicKey, type SkippedKey } from "./public-key.js";

export const PEM_BLOCK = /-----BEGIN ([A-Z0-9 ]{1,40})-----([^-]*)-----END \1-----/g;

const ASN1_SEQUENCE = 0x30;
const PRIVATE_KEY = "it is a private key; give the public key";

/** Members that are added to a key's JWK. */
export interface KeyMembers {
  readonly kid?: string | undefined;
  readonly alg?: string | undefined;
  readonly use?: string | undefined;
}

/** A PEM that was copied out of JSON or a variable has its line breaks written as escapes. */
const withoutBreaks = (text: string): string => text.replace(/\\[rn]|\s/g, "");

function firstBlock(pem: string): { label: string; der: Buffer } {
  const [, label = "", body = ""] = new RegExp(PEM_BLOCK).exec(pem) ?? [];
  return { label, der: Buffer.from(withoutBreaks(body), "base64") };
}

/** The bytes of a text that is nothing but base64 or hex, on one line or several. */
export function decodeBare(text: string): Buffer | undefined {
  const digits = withoutBreaks(text);
  if (/^(?:[\da-f]{2}:?){32,}$/i.test(digits)) return Buffer.from(digits.replaceAll(":", ""), "hex");
  return /^[\w+/-]{40,}={0,2}$/.test(digits) ? Buffer.from(digits, "base64") : undefined;
}

/** Whether the bytes are one ASN.1 sequence and no more, as every key and certificate is. */
export function isDer(bytes: Uint8Array): boolean {
  const [tag, first = 0] = bytes;
  const lengthBytes = first < 0x80 ? 0 : first - 0x80;
  const length =
    lengthBytes === 0 ? first : bytes.subarray(2, 2 + lengthBytes).reduce((sum, byte) => sum * 256 + byte, 0);
  return tag === ASN1_SEQUENCE && lengthBytes <= 3 && bytes.length === 2 + lengthBytes + length;
}

/** Whether a value of a JSON document is a key in PEM, or in base64 without the PEM's first and last line. */
export function isEncodedKey(value: unknown): value is string {
  return typeof value === "string" && (value.includes("-----BEGIN ") || isDer(decodeBare(value) ?? Buffer.alloc(0)));
}

/** The bytes of a PEM text's first block, or of a text that is what would stand inside one. */
export function derIn(text: string): Buffer {
  const { label, der } = firstBlock(text);
  return label === "" ? (decodeBare(text) ?? der) : der;
}

export function importPem(pem: string, members: KeyMembers = {}): PublicKey | SkippedKey {
  if (firstBlock(pem).label.includes("PRIVATE")) return { kid: members.kid ?? "", reason: PRIVATE_KEY };
  return importDer(derIn(pem), members);
}

/** Known by its content, since people who wrap a console's base64 in PEM by hand often pick the wrong label. */
export function importDer(der: Buffer, members: KeyMembers = {}): PublicKey | SkippedKey {
  const kid = members.kid ?? "";
  if (attempt(() => new X509Certificate(der))) return importJwk({ x5c: [der.toString("base64")], ...members });
  const asPublic = (type: "spki" | "pkcs1"): KeyObject | undefined =>
    attempt(() => createPublicKey({ key: der, format: "der", type }));
  const spki = asPublic("spki");
  // Asked for PKCS #1, Node would make the public key of a private one.
  const types = ["pkcs8", "pkcs1", "sec1"] as const;
  if (!spki && types.some((type) => attempt(() => createPrivateKey({ key: der, format: "der", type }))))
    return { kid, reason: PRIVATE_KEY };
  const jwk = attempt(() => (spki ?? asPublic("pkcs1"))?.export({ format: "jwk" }));
  return jwk
    ? importJwk({ ...jwk, ...members })
    : { kid, reason: "it is not a PEM public key or certificate of a supported type" };
}

/** What .NET's `ToXmlString` writes. Undefined for any other XML. */
export function importRsaXml(xml: string): PublicKey | SkippedKey | undefined {
  if (!/^(?:<\?xml[^>]*>\s*)?<RSAKeyValue[\s>]/.test(xml)) return undefined;
  const element = (name: string): string | undefined => new RegExp(`<${name}>([^<]*)</${name}>`).exec(xml)?.[1];
  return importJwk({ kty: "RSA", n: element("Modulus"), e: element("Exponent"), d: element("D") });
}

export function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
