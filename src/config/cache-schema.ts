import { z } from "zod";
import { isObject } from "../util/json.js";
import { flagOr, integer, section } from "./scalars.js";

const DEFAULT_TOKENS = 1_000_000;
/** At 40 bytes a token, this many take 2 GB in each worker. */
const MAX_TOKENS = 50_000_000;

const switchForm = flagOr(", or a map such as { tokens: 50000 }").transform((on) => (on ? DEFAULT_TOKENS : 0));
export const cacheSizeSchema = section({ tokens: integer(1, MAX_TOKENS).default(DEFAULT_TOKENS) });
const sizeForm = cacheSizeSchema.transform(({ tokens }) => tokens);

/** `true`, `false` or `{ tokens }`, as the number of tokens to remember. `forms` describes it to editors. */
export const cacheSchema = z
  .unknown()
  .meta({ forms: [switchForm, sizeForm].map((form) => z.toJSONSchema(form, { io: "input", target: "draft-7" })) })
  .transform((value, context): number => {
    const parsed = (isObject(value) ? sizeForm : switchForm).safeParse(value);
    for (const issue of parsed.error?.issues ?? []) context.addIssue({ ...issue });
    return parsed.data ?? z.NEVER;
  })
  .default(DEFAULT_TOKENS);
