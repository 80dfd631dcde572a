import { dropExpired, MAX_EXPIRED_KIDS, MAX_RETIRED_KEYS, type RotationSettings, rotate } from "../rotation.js";
import { createSnapshot, isCurrent, type KeySnapshot } from "../snapshot.js";
import type { KeysRecord } from "./fetch-records.js";

/**
 * The snapshot after another replica's fetch. Either side may know of retired keys that the other never saw, so both
 * sides' are kept; where both know one, the earlier deadline holds.
 */
export function mergeSnapshot(
  own: KeySnapshot,
  record: KeysRecord,
  nowMs: number,
  settings: RotationSettings,
): KeySnapshot {
  const rotated = rotate(own, record.fetched, record.fetchedAtMs, settings);
  const current = rotated.keys.filter(isCurrent);
  const listed = new Set(current.map(({ key }) => key.kid));
  const latestMs = record.fetchedAtMs + (record.fetched.authoritative ? 0 : settings.retiredOverlapMs);
  const known = new Map(own.keys.map((held) => [held.key.fingerprint, held]));
  const theirs = record.retired
    .filter(({ key }) => !listed.has(key.kid) && !own.expiredKids.has(key.kid))
    .map((held) => {
      const { key, retiresAtMs } = known.get(held.key.fingerprint) ?? held;
      return { key, retiresAtMs: Math.min(retiresAtMs, held.retiresAtMs, latestMs) };
    });
  const knownToThem = new Set([...theirs.map(({ key }) => key.kid), ...record.expiredKids]);
  const retired = [...theirs, ...rotated.keys.filter((held) => !isCurrent(held) && !knownToThem.has(held.key.kid))]
    .sort((a, b) => b.retiresAtMs - a.retiresAtMs)
    .slice(0, MAX_RETIRED_KEYS);
  const live = new Set([...listed, ...retired.map(({ key }) => key.kid)]);
  const expired = [...new Set([...rotated.expiredKids, ...record.expiredKids])].filter((kid) => !live.has(kid));
  const expiredKids = new Set(expired.slice(-MAX_EXPIRED_KIDS));
  return dropExpired(createSnapshot({ ...rotated, keys: [...current, ...retired], expiredKids }), nowMs);
}
