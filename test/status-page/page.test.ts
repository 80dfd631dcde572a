import { beforeAll, describe, expect, test } from "vitest";
import { findTool } from "../../scripts/tools.js";
import { startAdmin } from "../support/admin.js";
import { openPage } from "../support/browser.js";
import { ADMIN_TOKEN, BIN } from "../support/keyward.js";
import { startProcess } from "../support/process.js";
import { failWith, startProvider } from "../support/provider.js";
import { HOSTILE_KID, loopbackUrl } from "../support/status.js";
import { createKey, ISSUER } from "../support/tokens.js";

describe.skipIf(!findTool("chromium"))("the status page in a browser", () => {
  let page;
  let provider;
  let config;
  let keyward;
  const urls = [];
  const faults = [];
  const textOf = (selector) => expect.poll(async () => (await page.locator(selector).allTextContents()).join("\n"));
  const stored = () => page.evaluate(() => [localStorage.length, sessionStorage.length, document.cookie]);
  async function submit(label, value, button) {
    await page.getByLabel(label, { exact: true }).fill(value);
    await page.getByRole("button", { name: button }).click();
  }

  beforeAll(async () => {
    provider = await startProvider({ keys: [createKey({ kid: "first" })] });
    config = { issuers: [provider.issuer()], policies: { writers: { scopes: { all: ["write"] } } } };
    [page, keyward] = await Promise.all([openPage({ viewport: { width: 360, height: 800 } }), startAdmin(config)]);
    page.on("request", (request) => urls.push(request.url()));
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
    await page.goto(keyward.url);
  });

  test("shows a rotation as it happens, and any kid as text that fits the screen", async () => {
    await textOf(".issuer .head").toMatch(/corp.*serving.*1 current.*Goes stalein 24 h/);
    expect(await page.locator("header img").evaluate((icon) => icon.naturalWidth)).toBeGreaterThan(0);
    await textOf(".dependency").toMatch(/Storeserving/);
    provider.keys = [HOSTILE_KID, "k".repeat(1000)].map((kid) => createKey({ kid }));
    await keyward.must("RefreshKeys");
    await textOf(".timeline li").toMatch(/^firstretired ends in 60 min$/m);
    await textOf("#events li").toContain(`addedcorp${HOSTILE_KID.replace("\u202e", "\\u202e")}`);
    expect(await page.locator("main :is(img, script)").count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  });

  test("plots the decisions by reason", async () => {
    const token = await provider.key.sign();
    for (const each of [token, token, token, "nonsense"]) await keyward.verify(each);
    await textOf(".counts tbody tr").toBe("verifiedallowed33\ntoken_malformeddenied11");
    expect((await page.locator(".column .series-ok").first().boundingBox()).height).toBeGreaterThan(10);
  });

  test("explains a token, which reaches no URL, log or storage", async () => {
    const stranger = await provider.key.sign({ aud: "<b id=claim>x</b>" });
    await submit("Token", stranger, "Explain");
    await textOf(".step-failed").toMatch(/audiencefailed.*<b id=claim>x<\/b>/);
    await submit("Token", await provider.key.sign({ iss: `${ISSUER}/` }), "Explain");
    await textOf("#verdict .note").toMatch(/Denied: 401 token_issuer_mismatch.*Likely fix: .*trailing slash/);
    await submit("Token", `"Bearer ${await provider.key.sign()}"`, "Explain");
    await textOf("#verdict h3").toBe("Allowed: verified, by issuer corp");
    await page.getByLabel("Policy").selectOption("writers");
    await page.getByRole("button", { name: "Explain" }).click();
    await textOf("#verdict h3").toBe("Denied: 403 insufficient_permissions");

    for (const part of stranger.split(".")) expect(urls.join() + keyward.output()).not.toContain(part);
    expect(urls.filter((url) => !url.startsWith(`${keyward.url}/`))).toEqual([]);
    expect(await stored()).toEqual([0, 0, ""]);
    await page.getByRole("button", { name: "Clear" }).click();
    expect(await page.inputValue("#token")).toBe("");
    await textOf("#verdict").toBe("");
  });

  test("shows an outage of the provider", async () => {
    provider.behave = failWith(403);
    await keyward.admin("RefreshKeys");
    await textOf(".issuer").toMatch(/degraded.*Breakeropen.*403/);
    expect(await page.title()).toBe("Keyward: degraded");
    provider.behave = undefined;
  });

  test("says when it has lost the service, and recovers", async () => {
    await keyward.stop();
    await textOf("#notice").toMatch(/No contact with the service. What you see is from \d/);
    await startAdmin({ ...config, listen: keyward.address });
    await textOf("#summary").toBe("serving");
    expect(await page.isVisible("#notice")).toBe(false);
  });

  test("asks for the admin credential beyond loopback, and keeps it in memory only", async () => {
    await page.goto(loopbackUrl(await startAdmin({ ...config, listen: "0.0.0.0:0" })));
    for (const [wrong, why] of [
      ["wrong", /missing or wrong/],
      ["wrong…", /special characters/],
    ]) {
      await submit("Admin credential", wrong, "Sign in");
      await textOf("#notice").toMatch(why);
      expect(await page.isVisible("#board")).toBe(false);
    }
    await submit("Admin credential", ADMIN_TOKEN, "Sign in");
    await submit("Token", await provider.keys[1].sign(), "Explain");
    await textOf("#verdict h3").toMatch(/^Allowed/);
    expect(await stored()).toEqual([0, 0, ""]);
    expect(urls.join()).not.toContain(ADMIN_TOKEN);
  });

  test("is at the URL that keyward dev prints, and notices a service that hangs", async () => {
    await page.clock.install();
    const dev = startProcess(process.execPath, [BIN, "dev", "--listen", "127.0.0.1:0"]);
    await page.goto((await dev.waitFor(/^Status page: (\S+)\n/m))[1]);
    await textOf(".issuer .head").toMatch(/^devserving/);
    process.kill(dev.pid, "SIGSTOP");
    await expect.poll(() => page.clock.fastForward(9000).then(() => page.textContent("#summary"))).toBe("no contact");
    process.kill(dev.pid, "SIGCONT");
    await textOf("#summary").toBe("serving");
  });

  test("has broken no rule of its policy, which forbids markup from strings", async () => {
    expect(faults).toEqual([]);
    await expect(page.evaluate(() => document.body.insertAdjacentHTML("beforeend", "<p>"))).rejects.toThrow(/Trusted/);
  });
});
