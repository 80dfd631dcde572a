import { defineScript } from "../../redis/script.js";
import { RATE_LIMIT_BURST, RATE_LIMIT_REFILL_MS } from "../refresh/rate-limiter.js";
import { MAX_LEASE_MS, MAX_RECORD_BYTES } from "./shared-key-store.js";

/** A record begins with its ticket and a random id, so this much of it tells it from any other. */
const HEAD_BYTES = 128;

// Whatever is under our keys may be corrupt, and of any type: it reads as nothing, and SET replaces it.
const PRELUDE = `
local KEYS_RECORD, FAILURE_RECORD, LEASE, RATE_LIMIT = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local now_ms = math.floor(now / 1000)
local function digits(number) return string.format('%.0f', number) end

local function head(key)
  local text = redis.pcall('GETRANGE', key, 0, ${HEAD_BYTES - 1})
  return type(text) == 'string' and text or ''
end
local function etag(key)
  local text = head(key)
  return text == '' and '' or redis.sha1hex(text)
end
local function limit_full_at()
  local at = tonumber(string.match(head(RATE_LIMIT), '^%d+$') or 0)
  return at <= now_ms + ${(RATE_LIMIT_BURST + 1) * RATE_LIMIT_REFILL_MS} and math.max(at, now_ms) or now_ms
end
local function holds_lease(ticket) return string.match(head(LEASE), '^%d+') == ticket end
`;

export type ReadReply = [
  now: string,
  keysEtag: string,
  keysText: string | null,
  failureEtag: string,
  failureText: string | null,
  answer: "read" | "granted" | "busy" | "rate-limited",
  delayMs: number,
];

/**
 * ARGV: the two etags that the caller knows; then, to ask for the lease: its length, overtake after (ms), rate limited.
 */
export const read = defineScript<ReadReply>(`${PRELUDE}
local keys_etag, failure_etag = etag(KEYS_RECORD), etag(FAILURE_RECORD)
local function text(key, found, known)
  if found == known then return false end
  if found == '' or redis.call('STRLEN', key) > ${MAX_RECORD_BYTES} then return '' end
  return redis.call('GET', key)
end
local function reply(answer, delay)
  return { digits(now), keys_etag, text(KEYS_RECORD, keys_etag, ARGV[1]),
    failure_etag, text(FAILURE_RECORD, failure_etag, ARGV[2]), answer, delay or 0 }
end
if not ARGV[3] or keys_etag ~= ARGV[1] or failure_etag ~= ARGV[2] then return reply('read') end

local since, overtook = string.match(head(LEASE), '^(%d+)(!?)$')
local left = redis.call('PTTL', LEASE)
local held = since and tonumber(since) <= now and left >= 0 and left <= ${MAX_LEASE_MS}
local overtake_after = tonumber(ARGV[4])
if held and not (overtake_after and overtook == '' and now - since >= overtake_after * 1000) then
  return reply('busy')
end
local delay = limit_full_at() - ${(RATE_LIMIT_BURST - 1) * RATE_LIMIT_REFILL_MS} - now_ms
if ARGV[5] == '1' and delay > 0 then return reply(held and 'busy' or 'rate-limited', delay) end
redis.call('SET', LEASE, digits(now) .. (held and '!' or ''), 'PX', ARGV[3])
return reply('granted')
`);

/** ARGV: ticket, the lease's length. */
export const renew = defineScript<unknown>(`${PRELUDE}
if holds_lease(ARGV[1]) then redis.call('PEXPIRE', LEASE, ARGV[2]) end
`);

/** ARGV: kind, ticket, text, time to live, the etag of a corrupt record, rate limited, channel, message. */
export const publish = defineScript<unknown>(`${PRELUDE}
local kind, ticket, text, ttl, corrupt, rate_limited, channel, message = unpack(ARGV)
local function is_older(key)
  local found = tonumber(string.match(head(key), '^{"version":1,"ticket":(%d+),') or 0)
  return found < tonumber(ticket) or found > now
end
local key = kind == 'keys' and KEYS_RECORD or FAILURE_RECORD
if tonumber(ttl) > 0 and (is_older(key) or etag(key) == corrupt) then
  redis.call('SET', key, text, 'PX', ttl)
  if kind == 'keys' and is_older(FAILURE_RECORD) then redis.call('DEL', FAILURE_RECORD) end
end
if holds_lease(ticket) then redis.call('DEL', LEASE) end
if rate_limited == '1' then
  local full_at = math.min(limit_full_at(), now_ms + ${RATE_LIMIT_BURST * RATE_LIMIT_REFILL_MS}) + ${RATE_LIMIT_REFILL_MS}
  redis.call('SET', RATE_LIMIT, digits(full_at), 'PX', digits(full_at - now_ms))
end
redis.pcall('PUBLISH', channel, message)
`);
