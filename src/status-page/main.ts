// The status page's script, which runs in the browser and is compiled apart from the server. It follows the stream of
// reports (`wire.ts`) and draws each one. It makes elements only through `dom.ts`, so that no text from a provider or a
// token can become markup.

import { type Watcher, watch } from "./connection.js";
import { byId, el, patch } from "./dom.js";
import { events, latestEvent } from "./events.js";
import { createExplainBox } from "./explain.js";
import { statusBadge, timeOfDay } from "./format.js";
import { health } from "./health.js";
import { createHistory } from "./history.js";
import { createPlot } from "./plot.js";

const part = (id: string): HTMLElement => byId(id, HTMLElement);
const credentialInput = byId("credential", HTMLInputElement);

/** In this variable and nowhere else: a reload forgets it. */
let credential = "";
let lastReportMs: number | undefined;
const history = createHistory();
const plot = createPlot(history);
const explainBox = createExplainBox(() => credential);

function show(view: "board" | "sign-in" | "nothing", title: string, notice = ""): void {
  document.title = `Keyward: ${title}`;
  for (const id of ["board", "sign-in"]) part(id).hidden = id !== view;
  part("board").classList.toggle("outdated", notice !== "");
  part("notice").hidden = notice === "";
  patch(part("notice"), notice);
}

const watcher: Watcher = {
  onReport(report) {
    lastReportMs = report.nowMs;
    history.add(report.nowMs, report.decisions);
    show("board", report.status);
    patch(part("version"), report.version);
    patch(part("summary"), el("span", "quiet", report.notReady), statusBadge(report.status));
    patch(part("health"), ...health(report));
    patch(part("decisions"), ...plot(report.nowMs));
    patch(part("events"), events(report));
    patch(part("latest-event"), latestEvent(report));
    explainBox.offer(report.policies);
  },
  onLost(detail) {
    const age = lastReportMs === undefined ? "" : ` What you see is from ${timeOfDay(lastReportMs)}.`;
    const notice = `No contact with the service${detail && `: ${detail}`}.${age} Trying again…`;
    show(age ? "board" : "nothing", "no contact", notice);
    patch(part("summary"), el("span", "badge", "no contact"));
  },
  onRefused(detail, status) {
    // Being asked to sign in for the first time is no error.
    const firstTime = credential === "" && status === 401;
    show("sign-in", "sign in", firstTime ? "" : `Refused: ${detail}`);
    credential = "";
    lastReportMs = undefined;
    explainBox.clear();
    for (const id of ["summary", "health", "decisions", "events", "latest-event"]) patch(part(id));
    credentialInput.focus();
  },
};

part("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  credential = credentialInput.value.trim().replace(/^bearer\s+/i, "");
  credentialInput.value = "";
  // `fetch` would throw on these, which looks like a service that is down.
  if (/[^!-~\xa1-\xff]/.test(credential)) return watcher.onRefused("a credential has no spaces or special characters");
  show("nothing", "signing in");
  void watch(credential, watcher);
});
// A browser may keep a page that was left, with what was typed into it.
addEventListener("pagehide", explainBox.clear);

void watch(credential, watcher);
