import { constants, sign } from "node:crypto";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import crc32c from "crc-32/crc32c.js";
import { defer } from "./cleanup.js";
import { grpcClient } from "./grpc.js";
import { freePort } from "./servers.js";
import { claimsWith, generatePair } from "./tokens.js";

const require = createRequire(import.meta.url);
const protosOf = (name) => join(dirname(require.resolve(name)), "../protos");

const { KeyManagementService } = grpc.loadPackageDefinition(
  loadSync("google/cloud/kms/v1/service.proto", {
    includeDirs: [protosOf("@google-cloud/kms"), protosOf("google-gax")],
    longs: String,
    enums: String,
    defaults: true,
  }),
).google.cloud.kms.v1;

const KEY = { project: "project-1", location: "global", key_ring: "ring-1", key: "signing" };
const KEY_NAME = "projects/project-1/locations/global/keyRings/ring-1/cryptoKeys/signing";
const CURVES = { P256: "P-256", P384: "P-384", SECP256K1: "secp256k1" };

export const kmsKid = (version) => [...Object.values(KEY), version].join(":");
export const checksumOf = (text) => ({ value: String(crc32c.buf(Buffer.from(text)) >>> 0) });

/** An error for a fault to throw, by the name of its gRPC status. */
export const kmsStatus = (name, details = "said by the emulator") => ({ code: grpc.status[name], details });

/** RSA pairs are slow to make, so versions of one size share theirs. */
const rsaPairs = new Map();

function pairFor(algorithm) {
  if (algorithm === "EC_SIGN_ED25519") return generatePair("ed25519");
  if (algorithm.startsWith("EC_")) return generatePair("ec", { namedCurve: CURVES[algorithm.split("_")[2]] });
  const modulusLength = Number(/_(\d{4})/.exec(algorithm)[1]);
  if (!rsaPairs.has(modulusLength)) rsaPairs.set(modulusLength, generatePair("rsa", { modulusLength }));
  return rsaPairs.get(modulusLength);
}

/** As KMS does: ECDSA in DER, and PSS with a salt as long as the hash. */
function signWith({ algorithm, pair }, data) {
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  const hash = /SHA\d+$/.exec(algorithm)?.[0] ?? null;
  return sign(hash, data, { key: pair.privateKey, ...(algorithm.includes("PSS") && pss) });
}

/** A JWS holds R and S side by side, each of `size` bytes. Lengths in the DER of these curves take one byte. */
function derToJose(der, size) {
  const r = der.subarray(4, 4 + der[3]);
  const s = der.subarray(6 + der[3]);
  return Buffer.concat([r, s].map((part) => Buffer.concat([Buffer.alloc(size), part]).subarray(-size)));
}

/**
 * Cloud KMS with one asymmetric key, on loopback. Tests steer it through its fields:
 * `faults[Method] = (version, answer) => ...` stands in for a method, and may throw, wait, or change `answer()`.
 */
export async function startKms() {
  const versions = new Map();
  const calls = [];
  const port = await freePort();
  const address = `127.0.0.1:${port}`;
  let server;

  function find(name, { enabled }) {
    const version = versions.get(name);
    if (!version) throw kmsStatus("NOT_FOUND");
    if (enabled && version.state !== "ENABLED") throw kmsStatus("FAILED_PRECONDITION");
    return version;
  }
  const describe = ({ name, state, algorithm }) => ({ name, state, algorithm });

  const methods = {
    GetPublicKey({ name }) {
      const { algorithm, pair } = find(name, { enabled: true });
      const pem = pair.publicKey.export({ type: "spki", format: "pem" });
      return { name, algorithm, pem, pemCrc32c: checksumOf(pem) };
    },
    GetCryptoKeyVersion: ({ name }) => describe(find(name, { enabled: false })),
    ListCryptoKeyVersions({ parent, filter, pageSize, pageToken }) {
      if (parent !== KEY_NAME) throw kmsStatus("NOT_FOUND");
      if (!["", "state=ENABLED"].includes(filter)) throw kmsStatus("INVALID_ARGUMENT");
      const all = [...versions.values()].filter(({ state }) => !filter || kms.ignoresFilter || state === "ENABLED");
      const from = Number(pageToken);
      const to = from + Math.min(pageSize || kms.maxPageSize, kms.maxPageSize);
      return { cryptoKeyVersions: all.slice(from, to).map(describe), nextPageToken: to < all.length ? String(to) : "" };
    },
    AsymmetricSign: ({ name, data }) => ({ name, signature: signWith(find(name, { enabled: true }), data) }),
  };

  function handler(method) {
    return async (call, reply) => {
      const version = call.request.name ? Number(call.request.name.split("/").at(-1)) : undefined;
      calls.push({ method, version, authorization: call.metadata.get("authorization") });
      const answer = () => methods[method](call.request);
      try {
        reply(null, await (kms.faults[method] ? kms.faults[method](version, answer) : answer()));
      } catch (error) {
        reply(error);
      }
    };
  }

  const nameOf = (version) => `${KEY_NAME}/cryptoKeyVersions/${version}`;
  const signer = grpcClient(address, { Service: KeyManagementService });

  const kms = {
    address,
    port,
    calls,
    faults: {},
    maxPageSize: 1000,
    ignoresFilter: false,
    /** The config's `kms` section for this key. */
    config: (overrides) => ({ ...KEY, version: "1", algorithm: "ES256", endpoint: address, ...overrides }),
    /** Returns the new version's number. */
    addVersion({ algorithm = "EC_SIGN_P256_SHA256", state = "ENABLED", pair = pairFor(algorithm) } = {}) {
      const name = nameOf(versions.size + 1);
      return versions.set(name, { name, algorithm, state, pair }).size;
    },
    setState(version, state) {
      versions.get(nameOf(version)).state = state;
    },
    count: (method) => calls.filter((call) => call.method === method).length,
    /** Has every call of a method fail with this status. */
    fail(method, status) {
      kms.faults[method] = () => Promise.reject(kmsStatus(status));
    },
    hang(method) {
      kms.faults[method] = () => new Promise(() => {});
    },
    /** A JWT whose signature comes from an AsymmetricSign call. */
    async sign(version, alg = "ES256") {
      const parts = [{ alg, kid: kmsKid(version) }, claimsWith()];
      const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
      const { signature } = await signer.call("AsymmetricSign", { name: nameOf(version), data: Buffer.from(input) });
      const raw = alg.startsWith("ES") ? derToJose(signature, Number(alg.slice(2)) / 8) : signature;
      return `${input}.${raw.toString("base64url")}`;
    },
    /** After `stop`, listens on the same port again. */
    async start() {
      server = new grpc.Server();
      const handlers = Object.keys(methods).map((method) => [method, handler(method)]);
      server.addService(KeyManagementService.service, Object.fromEntries(handlers));
      await promisify(server.bindAsync).call(server, address, grpc.ServerCredentials.createInsecure());
    },
    stop: () => server.forceShutdown(),
  };
  await kms.start();
  defer(kms.stop);
  return kms;
}
