// Importing public keys, from every form in which providers and consoles hand them out. This file recognises the kind
// of document, and `public-key.ts` checks each key. A key that cannot be trusted to verify is skipped with a reason,
// and does not spoil the others. There is no I/O here.

import { X509Certificate } from "node:crypto";
import { asIdentifier } from "../../token/claims.js";
import { parseExact } from "../../token/exact-json.js";
import { isObject, type JsonObject } from "../../util/json.js";
import { decodeText } from "../../util/text.js";
import { FetchError, type KeyList } from "../key-source.js";
import {
  attempt,
  decodeBare,
  derIn,
  importDer,
  importPem,
  importRsaXml,
  isDer,
  isEncodedKey,
  PEM_BLOCK,
} from "./key-encodings.js";
import { WRAPPER_MEMBER } from "./key-names.js";
import { importJwk, isUsable, type PublicKey, type SkippedKey } from "./public-key.js";

/** The largest honest key set known is 12 KB. */
export const MAX_DOCUMENT_BYTES = 1024 * 1024;
export const MAX_KEYS = 1000;

const CA_MEMBER = /(?:^|[_-])(?:ca|root|issuer|intermediate|chain)(?:$|[_-])/i;

/** Reads a JWKS, a JWK, a map of kid to key, or keys and certificates in PEM, base64 or DER. Throws unless one is usable. */
export function readKeyDocument(bytes: Uint8Array): KeyList {
  const list = selectKeys(importBytes(Buffer.from(bytes)));
  if (list.keys.length > 0) return list;
  const [first] = list.skipped;
  const message = first
    ? `the issuer publishes no usable keys (first: ${first.reason})`
    : "the issuer publishes no keys";
  throw new FetchError("malformed", message, { skipped: list.skipped });
}

function importBytes(bytes: Buffer): (PublicKey | SkippedKey)[] {
  if (isDer(bytes)) return [importDer(bytes)];
  const text = decodeText(bytes)?.trim();
  if (text === undefined) throw new FetchError("malformed", "the key set is not UTF-8 or UTF-16 text, or DER");
  return importText(text);
}

function importText(text: string): (PublicKey | SkippedKey)[] {
  if (text === "") throw new FetchError("malformed", "the key set is empty");
  if (text.startsWith("<")) return importXml(text);
  // Never searched for PEM, or half a map of certificates would pass for a whole set.
  if (!/^[{["]/.test(text)) return importBare(text) ?? importPems(text);
  const document = parseJson(text);
  // A handler that returns its JSON as a string has it encoded twice.
  if (typeof document === "string") return importText(document.trim());
  return isObject(document) ? importDocument(document) : bounded([document].flat()).map(importJwk);
}

function importXml(text: string): (PublicKey | SkippedKey)[] {
  const key = importRsaXml(text);
  if (!key) throw new FetchError("malformed", "the key set is HTML or XML, not JSON");
  return [key];
}

/** A key without the PEM's first and last line, several on a line each, or a whole document in base64. */
function importBare(text: string): (PublicKey | SkippedKey)[] | undefined {
  if (text.includes("-----")) return undefined;
  const lines = text.split(/[\r\n]+/).filter((line) => line.trim() !== "");
  if (lines.length > 1 && lines.every(isEncodedKey)) return importChain(lines);
  const bytes = decodeBare(text);
  const readable = bytes && (isDer(bytes) || /^(?:-----BEGIN |\{)/.test(bytes.toString("latin1", 0, 11)));
  return readable ? importBytes(bytes) : undefined;
}

/** Of the parser's message only the place is kept, since the rest quotes the input. */
function parseJson(text: string): unknown {
  try {
    return parseExact(text);
  } catch (error) {
    if (error instanceof RangeError) throw new FetchError("malformed", "the key set is nested too deeply");
    const position = /at position (\d+)/.exec((error as Error).message)?.[1];
    const line = position && ` at line ${text.slice(0, Number(position)).split("\n").length}`;
    throw new FetchError("malformed", `the key set is not valid JSON${line ?? ""}`);
  }
}

function importDocument(document: JsonObject): (PublicKey | SkippedKey)[] {
  const keys = "keys" in document ? document.keys : document.Keys;
  // Go writes an empty list as null, and PHP one with gaps as an object.
  if (keys === null || Array.isArray(keys)) return bounded(keys ?? []).map(importJwk);
  if (isObject(keys)) return isJwk(keys) ? [importJwk(keys)] : bounded(Object.values(keys)).map(importJwk);
  if (isJwk(document)) return [importJwk(document)];
  if ("jwks_uri" in document) throw new FetchError("malformed", "this is a discovery document, not a key set");
  // Azure Key Vault.
  if (isObject(document.key) && isJwk(document.key)) return [importJwk({ ...document.key, kid: undefined })];
  const members = Object.entries(document);
  const encoded = members.filter((member): member is [string, string] => isEncodedKey(member[1]));
  if (encoded.length === 0) throw new FetchError("malformed", 'the key set has no "keys" array');
  // In a map of kids, each was listed on purpose, also one whose certificate issued another.
  const isChain = encoded.some(([name]) => WRAPPER_MEMBER.test(name) || CA_MEMBER.test(name));
  const { leaves, skipped } = isChain ? withoutAuthorities(encoded) : { leaves: bounded(encoded), skipped: [] };
  const [name = "", text = ""] = leaves[0] ?? [];
  const isPem = text.includes("-----");
  if (leaves.length !== 1 || !WRAPPER_MEMBER.test(name) || (isPem && members.length === 1))
    return [...importEach(leaves), ...skipped];
  // The member's name is no kid. A PEM keeps it as one besides, since it may be published, and revoked, by that name.
  return [...importEach([...(isPem ? leaves : []), [asIdentifier(document.kid), text]]), ...skipped];
}

type EncodedKey = readonly [kid: string, text: string];

const importEach = (keys: readonly EncodedKey[]) => keys.map(([kid, text]) => importPem(text, { kid }));

/** A CA's key must not get to sign tokens because its certificate came along with the leaf. */
function withoutAuthorities(keys: EncodedKey[]): { leaves: EncodedKey[]; skipped: SkippedKey[] } {
  const certificates = bounded(keys).map(([, text]) => attempt(() => new X509Certificate(derIn(text))));
  const issuers = new Set(certificates.flatMap((one) => (one && one.issuer !== one.subject ? [one.issuer] : [])));
  const isAuthority = certificates.map((one) => one !== undefined && issuers.has(one.subject));
  const reason = "it is the CA of another certificate in the chain";
  return {
    leaves: keys.filter((_, index) => !isAuthority[index]),
    skipped: keys.filter((_, index) => isAuthority[index]).map(([kid]) => ({ kid, reason })),
  };
}

/** Keys and certificates that have no kids. */
function importChain(texts: readonly string[]): (PublicKey | SkippedKey)[] {
  const { leaves, skipped } = withoutAuthorities(texts.map((text) => ["", text]));
  return [...importEach(leaves), ...skipped];
}

const isJwk = (value: JsonObject): boolean => "kty" in value || "Kty" in value;

function importPems(text: string): (PublicKey | SkippedKey)[] {
  const blocks = bounded(text.match(PEM_BLOCK) ?? []);
  if (blocks.length === 0) {
    if (text.includes('"kty"'))
      throw new FetchError("malformed", "the key set has a comment, a code fence or other text before its JSON");
    if (/^(?:ssh|ecdsa)-[\w-]+ AAAA/.test(text))
      throw new FetchError("malformed", "the key is in OpenSSH's format; convert it with `ssh-keygen -e -m PKCS8`");
    const found = text.includes("BEGIN ")
      ? "PEM whose BEGIN or END line is damaged or missing"
      : "neither JSON nor PEM";
    throw new FetchError("malformed", `the key set is ${found}`);
  }
  const entries = importChain(blocks);
  const damaged = text.split("-----BEGIN ").length - 1 > blocks.length;
  return damaged ? [...entries, { kid: "", reason: "its PEM block is cut short, encrypted or damaged" }] : entries;
}

function bounded<T>(entries: T[]): T[] {
  if (entries.length > MAX_KEYS) throw new FetchError("malformed", `the key set has more than ${MAX_KEYS} keys`);
  return entries;
}

/** One kid may stand for several algorithms or key types, but a token must never leave a choice between two keys. */
export function selectKeys(entries: readonly (PublicKey | SkippedKey)[]): KeyList {
  const slots = new Map<string, PublicKey>();
  const skipped: SkippedKey[] = [];
  for (const entry of entries) {
    if (!isUsable(entry)) {
      skipped.push(entry);
      continue;
    }
    const slot = `${entry.family} ${entry.algorithm} ${entry.kid}`;
    const earlier = slots.get(slot);
    if (!earlier) slots.set(slot, entry);
    else if (earlier.fingerprint !== entry.fingerprint) {
      skipped.push({ kid: entry.kid, reason: "an earlier key has the same kid, type and alg" });
    }
  }
  return { keys: [...slots.values()], skipped };
}
