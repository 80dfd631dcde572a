import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: "keyward", include: ["test/**/*.test.ts"], exclude: ["test/init/keycloak/**"] } },
      // A project of its own, so that Keycloak starts once, and only for a run that has one of these tests.
      {
        extends: true,
        test: {
          name: "keycloak",
          include: ["test/init/keycloak/*.test.ts"],
          globalSetup: "test/init/keycloak/server.js",
        },
      },
    ],
    setupFiles: ["test/support/setup.js"],
    // Most tests wait on child processes and timers, so more files than cores can run at once.
    maxWorkers: 3,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 25 } },
    server: { deps: { external: [/\/dist\//] } },
  },
});
