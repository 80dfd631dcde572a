import type { Address } from "../../../util/address.js";

export interface KmsSettings {
  readonly project: string;
  readonly location: string;
  readonly keyRing: string;
  readonly key: string;
  /** A number, or `enabled`. */
  readonly version: string;
  readonly algorithm: string;
  readonly cacheTtlMs: number;
  /** A local emulator. */
  readonly endpoint?: Address | undefined;
}

export const VERSION_NUMBER = /^[1-9]\d{0,17}$/;

export function kidOf({ project, location, keyRing, key }: KmsSettings, version: string): string {
  return [project, location, keyRing, key, version].join(":");
}

export function keyName({ project, location, keyRing, key }: KmsSettings): string {
  return `projects/${project}/locations/${location}/keyRings/${keyRing}/cryptoKeys/${key}`;
}

export function versionName(settings: KmsSettings, version: string): string {
  return `${keyName(settings)}/cryptoKeyVersions/${version}`;
}

/** Undefined unless the resource name is that of a version of the configured key. */
export function versionOf(settings: KmsSettings, name: string): string | undefined {
  const version = name.slice(name.lastIndexOf("/") + 1);
  return VERSION_NUMBER.test(version) && name === versionName(settings, version) ? version : undefined;
}
