import type { Config } from "../../config/schema.js";
import type { Service } from "../../service/service.js";

/** Derives a value from the config, and again after each reload. */
export function perConfig<T>(state: Service["state"], derive: (config: Config) => T): () => T {
  let { config } = state();
  let derived = derive(config);
  return () => {
    if (config !== state().config) {
      config = state().config;
      derived = derive(config);
    }
    return derived;
  };
}
