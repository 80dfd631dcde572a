import type { IssuerConfig } from "../config/issuer-schema.js";
import type { Config } from "../config/schema.js";
import type { KeyProvider } from "../keys/key-provider.js";
import { createLocalKeyProvider } from "../keys/refresh/local-key-provider.js";
import type { SharedKeyStore } from "../keys/shared/shared-key-store.js";
import { firstLoadTried, type KeySnapshot } from "../keys/snapshot.js";
import { createSource, type SourceConfig } from "../keys/sources/create-source.js";
import type { KeyTelemetry } from "../telemetry/key-telemetry.js";
import { type Clock, within } from "../util/clock.js";

export interface Issuer extends IssuerConfig {
  readonly keyProvider: KeyProvider;
}

/** By name. */
export type Issuers = ReadonlyMap<string, Issuer>;

/** `initial`: the keys that an earlier key provider had from the same source. */
export type OpenKeyProvider = (issuer: IssuerConfig, initial: KeySnapshot | undefined) => Promise<KeyProvider>;

/** Opens key providers that fetch in this process. Those with a shared key store take turns with other replicas. */
export function localKeyProviders(
  { proxy }: Config,
  clock: Clock,
  telemetry: KeyTelemetry,
  sharedStoreOf?: (issuer: IssuerConfig) => SharedKeyStore | undefined,
): OpenKeyProvider {
  return async (issuer, initial) => {
    const keyProvider = createLocalKeyProvider({
      source: await createSource(issuer.source, { refresh: issuer.refresh, proxy, clock }),
      settings: issuer.refresh,
      clock,
      initial,
      sharedStore: sharedStoreOf?.(issuer),
      onRefresh: (report) => telemetry.refreshed(issuer, report),
    });
    const unfollow = telemetry.follow(issuer.rules.name, keyProvider);
    return {
      ...keyProvider,
      close() {
        unfollow();
        return keyProvider.close();
      },
    };
  };
}

/** Equal for two configs exactly when one key provider can serve both. */
export function keyProviderId({ rules, source, refresh }: IssuerConfig): string {
  return JSON.stringify([rules.name, source, refresh]);
}

/**
 * The issuers of a config. The key providers and keys of `previous` are kept where they still apply; none is closed.
 */
export async function openIssuers(
  configs: readonly IssuerConfig[],
  open: OpenKeyProvider,
  previous?: Issuers,
): Promise<Issuers> {
  const issuers = new Map<string, Issuer>();
  try {
    for (const config of configs) {
      const old = previous?.get(config.rules.name);
      // Keys from another place are not carried over: the operator may be moving away from it for a reason.
      const initial = old && placeOf(old.source) === placeOf(config.source) ? old.keyProvider.snapshot() : undefined;
      const keyProvider =
        old && keyProviderId(old) === keyProviderId(config) ? old.keyProvider : await open(config, initial);
      issuers.set(config.rules.name, { ...config, keyProvider });
    }
  } catch (error) {
    await closeIssuers(issuers, previous);
    throw error;
  }
  return issuers;
}

/** A fetch ends at its own timeout. This bounds a longer one. */
export const MAX_FIRST_LOAD_WAIT_MS = 60_000;

/** Resolves when the first load has been tried. `unknown_kid_wait` does not bound this, since it is for requests. */
export async function awaitFirstLoad(keyProvider: KeyProvider, clock: Clock): Promise<void> {
  if (firstLoadTried(keyProvider.snapshot())) return;
  let unsubscribe = (): void => {};
  const tried = new Promise<void>((resolve) => {
    unsubscribe = keyProvider.subscribe(() => {
      if (firstLoadTried(keyProvider.snapshot())) resolve();
    });
  });
  await within(clock, MAX_FIRST_LOAD_WAIT_MS, tried);
  unsubscribe();
}

/** Closes the key providers of `issuers`, except those that `kept` still uses. */
export async function closeIssuers(issuers: Issuers, kept?: Issuers): Promise<void> {
  const unused = [...issuers].filter(([name, { keyProvider }]) => kept?.get(name)?.keyProvider !== keyProvider);
  await Promise.all(unused.map(([, { keyProvider }]) => keyProvider.close()));
}

function placeOf(source: SourceConfig): string {
  if (source.kind === "kms") return JSON.stringify({ ...source, cacheTtlMs: undefined });
  return source.kind === "file" ? source.path : source.kind === "none" ? "" : source.url;
}
