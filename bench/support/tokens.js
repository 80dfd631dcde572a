import { createPrivateKey, createPublicKey, randomUUID, sign } from "node:crypto";
import { appendFileSync, closeSync, openSync, readFileSync, readSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { tempDir } from "../../test/support/cleanup.js";
import { AUDIENCE, claimsWith, createKey, ISSUER } from "../../test/support/tokens.js";
import { frame } from "../../test/support/wire.js";
import { kept } from "./built.js";
import { verifyRequest } from "./calls.js";

export const ALGORITHMS = ["RS256", "ES256", "EdDSA"];

const CLAIMS = {
  client_id: "storefront",
  scope: "openid orders.read orders.write",
  roles: ["customer"],
  tenant_id: "tenant-1",
  exp: 4_000_000_000,
};
/** A file holds one of these numbers of tokens, and a smaller set is its start. */
const FILE_SIZES = [1000, 5000, 30_000, 300_000, 1_500_000];

/** Through a Buffer, so that the string is flat, as one from the wire is. */
const flat = (text) => Buffer.from(text).toString();

function keptKey(alg) {
  const file = kept(`key-${alg}`, [], (path) => {
    const { kid, pair } = createKey({ alg });
    writeFileSync(path, JSON.stringify({ ...pair.privateKey.export({ format: "jwk" }), kid }));
  });
  const jwk = JSON.parse(readFileSync(file, "utf8"));
  const privateKey = createPrivateKey({ key: jwk, format: "jwk" });
  return createKey({ alg, kid: jwk.kid, pair: { privateKey, publicKey: createPublicKey(privateKey) } });
}

/** One key for each algorithm. Its tokens are like a provider's access tokens: about 500 bytes before the signature. */
export function signerFor(alg) {
  const key = keptKey(alg);
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  const header = encode({ alg, kid: key.kid, typ: "at+jwt" });
  const signingKey = { key: key.pair.privateKey, dsaEncoding: "ieee-p1363" };
  function mint(overrides) {
    const signed = `${header}.${encode(claimsWith({ sub: randomUUID(), jti: randomUUID(), ...CLAIMS, ...overrides }))}`;
    const signature = sign(alg === "EdDSA" ? null : "sha256", Buffer.from(signed), signingKey);
    return flat(`${signed}.${signature.toString("base64url")}`);
  }
  return { ...key, mint, pem: key.pair.publicKey.export({ type: "spki", format: "pem" }) };
}

const framesOf = (tokens, encode) => Buffer.concat(tokens.map((token) => frame(encode(token))));

function temporaryFile(tokens, encode) {
  const file = join(tempDir(), "requests");
  writeFileSync(file, framesOf(tokens, encode));
  return file;
}

function keptTokens(signer, count) {
  return kept(`tokens-${signer.alg}-${count}`, [signer.kid, ISSUER, AUDIENCE, JSON.stringify(CLAIMS)], (path) => {
    for (let made = 0; made < count; made += 1000) {
      const tokens = Array.from({ length: 1000 }, () => signer.mint());
      appendFileSync(path, framesOf(tokens, verifyRequest));
    }
  });
}

/** The tokens in the first `count` requests of a file. */
function readTokens(file, count) {
  const fd = openSync(file);
  function read(length) {
    const bytes = Buffer.alloc(length);
    if (readSync(fd, bytes) !== length) throw new Error(`${file} is cut off`);
    return bytes;
  }
  const tokens = Array.from({ length: count }, () => {
    const reader = new BinaryReader(read(read(5).readUInt32BE(1)));
    reader.tag();
    return reader.string();
  });
  closeSync(fd);
  return tokens;
}

/** The first `count` tokens of a file of `Verify` requests. */
function setIn(file, count) {
  return {
    count,
    list: (length = count) => readTokens(file, length),
    first: (length) => setIn(file, length),
    /** A file with a request of this kind for each token. */
    fileFor: ({ encode }) => (encode === verifyRequest ? file : temporaryFile(readTokens(file, count), encode)),
  };
}

/** Distinct tokens from `signerFor(alg)`. They are signed once, and kept on disk for later runs. */
export function tokenSet(alg, count) {
  const fileSize = FILE_SIZES.find((size) => size >= count);
  return setIn(keptTokens(signerFor(alg), fileSize), count);
}

export const setOf = (tokens) => setIn(temporaryFile(tokens, verifyRequest), tokens.length);

/** The tokens in use where a benchmark does not vary their number. */
export const liveTokens = (quick) => tokenSet("RS256", quick ? 100 : 5000);

/** Sent in a cycle to a server with `SMALL_CACHE`, each has been evicted long before it comes again. */
export const newTokens = (alg, quick) => tokenSet(alg, quick ? 1000 : 30_000);
export const SMALL_CACHE = { tokens: 1000 };
/** A cache keeps its first tokens parsed until others prove more frequent, so it is filled with these beforehand. */
export const fillerTokens = (signer, quick) =>
  Array.from({ length: quick ? 1 : SMALL_CACHE.tokens }, () => signer.mint());
/** Now and then a token of the cycle is taken for a frequent one. */
export const MOST_HITS_AMONG_NEW = 0.001;
