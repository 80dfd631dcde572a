import { expect, test } from "vitest";
import { createKeyWatch } from "../../dist/src/service/key-watch.js";
import { createNotifier } from "../../dist/src/util/notifier.js";
import { createTestClock } from "../support/clock.js";
import { createKey } from "../support/tokens.js";
import { createWorld } from "../support/world.js";

const [a, b, c] = ["a", "b", "c"].map((kid) => createKey({ kid }));

async function subscribe() {
  const world = await createWorld({ keys: [a] });
  const [clock, changed, abort] = [createTestClock(world.nowMs), createNotifier(), new AbortController()];
  const keyProvider = { snapshot: () => world.snapshots.get("corp"), use() {} };
  const state = {
    issuers: new Map([["corp", { rules: { name: "corp" }, keyProvider }]]),
    trustStore: { revocations: world.revocationCache },
  };
  const events = createKeyWatch({ state: () => state, subscribe: changed.subscribe, clock })("corp", abort.signal);
  await events.next();
  function publish(keys) {
    world.publish(keys);
    changed.notify();
  }
  return { clock, events, abort, publish };
}

test("a heartbeat comes every 15 s, and a refresh that changed nothing is no event", async () => {
  const { clock, events, publish } = await subscribe();
  let next;
  void events.next().then(({ value }) => {
    next = value;
  });
  publish([a]);
  await clock.advance(14_999);
  expect(next).toBeUndefined();
  await clock.advance(1);
  expect(next).toMatchObject({ sequence: 2, changes: [], keys: [{ key: { kid: "a" } }] });
});

test("a slow subscriber gets only the newest state, compared with what it last got", async () => {
  const { events, publish } = await subscribe();
  for (const keys of [[b], [a, b], [a, b, c]]) publish(keys);
  expect((await events.next()).value).toMatchObject({
    sequence: 2,
    changes: [
      { kid: "b", kind: "added" },
      { kid: "c", kind: "added" },
    ],
  });
});

test("a subscriber that leaves without reading on leaves no timer", async () => {
  const { clock, abort } = await subscribe();
  abort.abort();
  expect(clock.pending()).toBe(0);
});
