import { flagOr, integer, section, shortOrMap } from "./scalars.js";

const DEFAULT_TOKENS = 1_000_000;
/** At 40 bytes a token, this many take 2 GB in each worker. */
const MAX_TOKENS = 50_000_000;

const switchForm = flagOr(", or a map such as { tokens: 50000 }").transform((on) => (on ? DEFAULT_TOKENS : 0));
export const cacheSizeSchema = section({ tokens: integer(1, MAX_TOKENS).default(DEFAULT_TOKENS) });
const sizeForm = cacheSizeSchema.transform(({ tokens }) => tokens);

/** `true`, `false` or `{ tokens }`, as the number of tokens to remember. */
export const cacheSchema = shortOrMap(switchForm, sizeForm).default(DEFAULT_TOKENS);
