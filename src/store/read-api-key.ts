import { API_KEYS_ISSUER } from "../decision/issuers.js";
import { type ApiKeyPublicPart, type ApiKeyReader, revocationId, type Store } from "./store.js";

/** An application passes an object of its own, and the published interfaces have no tag, so this has to probe. */
const isWholeStore = (reader: ApiKeyReader): reader is Store => "listRevocations" in reader;

/** Undefined for an unknown or revoked key. A whole `Store` may also hold a revocation of the key's subject. */
export async function readLiveKey(reader: ApiKeyReader, kid: string): Promise<ApiKeyPublicPart | undefined> {
  const key = isWholeStore(reader) ? await readUncovered(reader, kid) : await reader.getApiKey(kid);
  // A database driver gives null where the type says undefined.
  return key && (key.revokedAtMs ?? undefined) === undefined ? key : undefined;
}

async function readUncovered(store: Store, kid: string): Promise<ApiKeyPublicPart | undefined> {
  const record = await store.getApiKey(kid);
  if (!record) return undefined;
  const id = revocationId({ kind: "subject", issuer: API_KEYS_ISSUER, target: record.subject });
  // An id without its last digit sorts just before it.
  const [entry] = await store.listRevocations({ after: id.slice(0, -1), limit: 1 });
  return entry?.id === id && record.createdAtMs <= entry.revokedAtMs ? undefined : record;
}
