import { join } from "node:path";
import { openSqliteStore } from "../../../dist/src/store/index.js";
import { defer, tempDir } from "../../support/cleanup.js";
import { storeContract } from "../../support/store-contract.js";

storeContract(async () => {
  const path = join(tempDir(), "keyward.db");
  return async () => {
    const store = await openSqliteStore(path);
    defer(store.close);
    return store;
  };
});
