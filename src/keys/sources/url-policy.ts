import { isLoopback } from "../../util/loopback.js";

/** Why keys may not be fetched from this URL; undefined if they may. One rule for the config, discovery and redirects. */
export function refuseUrl(text: string, allowHttp: boolean): string | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== "https:" && url?.protocol !== "http:") return "must be an https URL";
  if (url.username !== "" || url.password !== "") return "must not hold credentials; use headers or bearer_token_file";
  if (url.protocol === "http:" && !allowHttp && !isLoopback(url.hostname)) {
    return "must be https; http is only for loopback, or with allow_http: true";
  }
  return undefined;
}

/** The same for a URL that the server at `from` named. A remote server may not point us at this machine. */
export function refuseReferral(text: string, from: URL, allowHttp: boolean): string | undefined {
  const refusal = refuseUrl(text, allowHttp);
  if (refusal) return refusal;
  return reachesThisMachine(new URL(text)) && !reachesThisMachine(from) ? "must not lead to loopback" : undefined;
}

/** Also by the spellings that are too unusual to be trusted as loopback, but lead there all the same. */
function reachesThisMachine({ hostname }: URL): boolean {
  return isLoopback(hostname) || /(^|\.)localhost\.?$|^0\.0\.0\.0$|^\[::(ffff:(7f..:.*|0:0))?\]$/.test(hostname);
}
