import type { SecureContextOptions } from "node:tls";

/**
 * Options that trust these certificates in place of the system's. Without the flag, OpenSSL wants a chain up to a
 * self-signed root, and an issuing CA alone, which is what operators are often handed, would be trusted for nothing.
 */
export function trustOnly(ca: SecureContextOptions["ca"]): SecureContextOptions {
  return ca === undefined ? {} : { ca, allowPartialTrustChain: true };
}

/** OpenSSL's trust settings, in DER: trusted for the purpose `clientAuth` (OID 1.3.6.1.5.5.7.3.2). */
const TRUSTED_FOR_CLIENTS = Buffer.from("300c300a06082b06010505070302", "hex");

/** The same for a server's `ca`. Node's servers ignore the flag, so each certificate is marked as trusted by itself. */
export function asClientAnchors(pem: string): string {
  return pem.replace(/-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----/g, (_, body: string) => {
    const marked = Buffer.concat([Buffer.from(body, "base64"), TRUSTED_FOR_CLIENTS]).toString("base64");
    return `-----BEGIN TRUSTED CERTIFICATE-----\n${marked.replace(/.{1,64}/g, "$&\n")}-----END TRUSTED CERTIFICATE-----`;
  });
}
