import { defineScript } from "../../redis/script.js";
import { RATE_LIMIT_BURST, RATE_LIMIT_REFILL_MS } from "../refresh/rate-limiter.js";
import { MAX_LEASE_MS, MAX_RECORD_BYTES } from "./shared-key-store.js";

/** A notice begins with its ticket and a random id, so this much of it tells it from any other. */
const HEAD_BYTES = 128;

// Whatever is under our keys may be junk of any type: it reads as nothing, and SET replaces it.
const PRELUDE = `
local KEYS_NOTICE, FAILURE_NOTICE, LEASE, BUDGET = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local now_ms = math.floor(now / 1000)
local function digits(number) return string.format('%.0f', number) end

local function head(key)
  local text = redis.pcall('GETRANGE', key, 0, ${HEAD_BYTES - 1})
  return type(text) == 'string' and text or ''
end
local function stamp(key)
  local text = head(key)
  return text == '' and '' or redis.sha1hex(text)
end
local function budget_full_at()
  local at = tonumber(string.match(head(BUDGET), '^%d+$') or 0)
  return at <= now_ms + ${(RATE_LIMIT_BURST + 1) * RATE_LIMIT_REFILL_MS} and math.max(at, now_ms) or now_ms
end
local function holds_lease(ticket) return string.match(head(LEASE), '^%d+') == ticket end
`;

export type LookReply = [
  now: string,
  keysEtag: string,
  keysText: string | null,
  failureEtag: string,
  failureText: string | null,
  answer: "looked" | "granted" | "busy" | "over-budget",
  delayMs: number,
];

/** ARGV: the two stamps that the caller knows; then, to claim the lease: its length, overtake after (ms), on budget. */
export const read = defineScript<LookReply>(`${PRELUDE}
local keys_stamp, failure_stamp = stamp(KEYS_NOTICE), stamp(FAILURE_NOTICE)
local function text(key, found, known)
  if found == known then return false end
  if found == '' or redis.call('STRLEN', key) > ${MAX_RECORD_BYTES} then return '' end
  return redis.call('GET', key)
end
local function reply(answer, delay)
  return { digits(now), keys_stamp, text(KEYS_NOTICE, keys_stamp, ARGV[1]),
    failure_stamp, text(FAILURE_NOTICE, failure_stamp, ARGV[2]), answer, delay or 0 }
end
if not ARGV[3] or keys_stamp ~= ARGV[1] or failure_stamp ~= ARGV[2] then return reply('looked') end

local since, overtook = string.match(head(LEASE), '^(%d+)(!?)$')
local left = redis.call('PTTL', LEASE)
local held = since and tonumber(since) <= now and left >= 0 and left <= ${MAX_LEASE_MS}
local overtake_after = tonumber(ARGV[4])
if held and not (overtake_after and overtook == '' and now - since >= overtake_after * 1000) then
  return reply('busy')
end
local delay = budget_full_at() - ${(RATE_LIMIT_BURST - 1) * RATE_LIMIT_REFILL_MS} - now_ms
if ARGV[5] == '1' and delay > 0 then return reply(held and 'busy' or 'over-budget', delay) end
redis.call('SET', LEASE, digits(now) .. (held and '!' or ''), 'PX', ARGV[3])
return reply('granted')
`);

/** ARGV: ticket, the lease's length. */
export const renew = defineScript<unknown>(`${PRELUDE}
if holds_lease(ARGV[1]) then redis.call('PEXPIRE', LEASE, ARGV[2]) end
`);

/** ARGV: kind, ticket, text, time to live, the stamp of known junk, on budget, channel, message. */
export const publish = defineScript<unknown>(`${PRELUDE}
local kind, ticket, text, ttl, junk, on_budget, channel, message = unpack(ARGV)
local function is_older(key)
  local found = tonumber(string.match(head(key), '^{"version":1,"ticket":(%d+),') or 0)
  return found < tonumber(ticket) or found > now
end
local key = kind == 'keys' and KEYS_NOTICE or FAILURE_NOTICE
if tonumber(ttl) > 0 and (is_older(key) or stamp(key) == junk) then
  redis.call('SET', key, text, 'PX', ttl)
  if kind == 'keys' and is_older(FAILURE_NOTICE) then redis.call('DEL', FAILURE_NOTICE) end
end
if holds_lease(ticket) then redis.call('DEL', LEASE) end
if on_budget == '1' then
  local full_at = math.min(budget_full_at(), now_ms + ${RATE_LIMIT_BURST * RATE_LIMIT_REFILL_MS}) + ${RATE_LIMIT_REFILL_MS}
  redis.call('SET', BUDGET, digits(full_at), 'PX', digits(full_at - now_ms))
end
redis.pcall('PUBLISH', channel, message)
`);
