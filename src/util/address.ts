/** Where a server listens. An IPv6 host has no brackets. */
export interface Address {
  readonly host: string;
  readonly port: number;
}
