import assert from "node:assert/strict";
import { tokenInCookies } from "../../../dist/src/request/credentials.js";

const TOKEN = "e30.e30.AAAA";

export const seeds = ["a=1; b=2", 'a={"b":1,"c":"=,"},session="x"', "session=; session=Bearer%20x,y", "=;;,, a"];

export function fuzz(data) {
  const others = data.toString("latin1");
  const alone = tokenInCookies(others, "session");
  if (!others.includes("session")) assert.equal(alone, "");
  // No other cookie hides ours, however the lines were joined, and none takes its place.
  for (const cookies of [`${others}; session=${TOKEN}`, `${others},session=${TOKEN}`, `session=${TOKEN};${others}`]) {
    const found = tokenInCookies(cookies, "session");
    if (alone === "" || alone === TOKEN) assert.equal(found, TOKEN);
    else assert(found.split(",").includes(TOKEN) && found !== TOKEN);
  }
}
