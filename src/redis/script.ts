import { hash } from "node:crypto";
import type { Redis } from "ioredis";

type Argument = string | number;

export type Script<Reply> = (client: Redis, keys: readonly string[], args: readonly Argument[]) => Promise<Reply>;

/** A Lua script. ioredis sends its text once on each connection, and from then on its digest. */
export function defineScript<Reply>(lua: string): Script<Reply> {
  const name = `script${hash("sha256", lua)}`;
  return (client, keys, args) => {
    if (!(name in client)) client.defineCommand(name, { lua });
    return Reflect.get(client, name).call(client, [keys.length, ...keys, ...args]);
  };
}
