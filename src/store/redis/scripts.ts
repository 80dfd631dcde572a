import { defineScript } from "../../redis/script.js";
import { CHANGE_LOG_LENGTH } from "../store.js";
import { FORMAT_VERSION } from "./format.js";

/** The store's keys, in the order that the scripts take them. */
export const KEY_NAMES = ["meta", "api-keys", "api-key-index", "revocations", "revocation-index", "log", "marks"];

/** A script's verdict on the store comes first; only after `ok` is there a result. */
export type Reply<Result> = ["ok", Result] | ["missing" | "filling" | "other-version"] | ["damaged", key: string];

const CHANGES_PER_READ = 1000;
/** Marks outlive the log, so that a reader who is merely behind can be told from one whose writes were lost. */
const MARKS_KEPT = 5 * CHANGE_LOG_LENGTH;

const NAMES = "local META, API_KEYS, API_KEY_INDEX, REVOCATIONS, REVOCATION_INDEX, LOG, MARKS = unpack(KEYS)";

// Redis evicts, and people delete, whole keys. So meta counts what the others hold, and every call compares.
const CHECK = `
if redis.call('EXISTS', unpack(KEYS)) == 0 then return { 'missing' } end
local meta = redis.pcall('HMGET', META, 'version', 'epoch', 'sequence', 'mark', 'api_keys', 'revocations')
local function count(text) return text and tonumber(string.match(text, '^%d+$') or '') end
if count(meta[1]) and meta[1] ~= '${FORMAT_VERSION}' then return { 'other-version' } end
local epoch, sequence, last_mark = meta[2], count(meta[3]), meta[4]
local api_keys, revocations = count(meta[5]), count(meta[6])
local function is_word(text) return text and string.match(text, '^%S+$') end
if not (count(meta[1]) and is_word(epoch) and sequence and is_word(last_mark) and api_keys and revocations) then
  return { 'damaged', META }
end
for _, part in ipairs({
  { 'HLEN', API_KEYS, api_keys }, { 'ZCARD', API_KEY_INDEX, 2 * api_keys },
  { 'HLEN', REVOCATIONS, revocations }, { 'ZCARD', REVOCATION_INDEX, revocations },
}) do
  if redis.pcall(part[1], part[2]) ~= part[3] then return { 'damaged', part[2] } end
end
`;

// ARGV begins with a random mark and the channel. Meta is written even when nothing changes, so that WAIT after a
// repeated write also waits for the first.
const WRITE = `
local mark, channel = ARGV[1], ARGV[2]
local before = sequence
if type(redis.pcall('LLEN', LOG)) ~= 'number' then redis.call('DEL', LOG) end
if type(redis.pcall('ZCARD', MARKS)) ~= 'number' then redis.call('DEL', MARKS) end
local function log(change)
  sequence = sequence + 1
  redis.call('RPUSH', LOG, string.format('%.0f %s ', sequence, mark) .. change)
end
local function revoke_api_key(kid, stored, at)
  if at == '-' or string.sub(stored, 1, 2) ~= '- ' then return stored end
  stored = at .. string.sub(stored, 2)
  redis.call('HSET', API_KEYS, kid, stored)
  log('api-key ' .. at .. ' ' .. kid)
  return stored
end
local function done(result)
  redis.call('HSET', META, 'sequence', sequence, 'api_keys', api_keys, 'revocations', revocations,
    'mark', sequence > before and mark or last_mark)
  if sequence > before then
    redis.call('LTRIM', LOG, -${CHANGE_LOG_LENGTH}, -1)
    redis.call('ZADD', MARKS, before, last_mark)
    redis.call('ZREMRANGEBYRANK', MARKS, 0, -${MARKS_KEPT + 1})
    redis.pcall('PUBLISH', channel, '')
  end
  return { 'ok', result }
end
`;

// Half of a backup must not pass for all that is revoked.
const FILLED = "if redis.call('HEXISTS', META, 'filling') == 1 then return { 'filling' } end\n";

const reading = <Result>(lua: string) => defineScript<Reply<Result>>(NAMES + CHECK + FILLED + lua);
const writing = <Result>(lua: string) => defineScript<Reply<Result>>(NAMES + CHECK + WRITE + lua);

/** Then: `fill`, or nothing. The mark becomes the epoch. What is left of a store is never taken for a new one. */
export const init = defineScript<Reply<"created" | "exists">>(`${NAMES}
if redis.call('EXISTS', unpack(KEYS)) == 0 then
  redis.call('HSET', META, 'version', '${FORMAT_VERSION}', 'epoch', ARGV[1], 'sequence', 0, 'mark', ARGV[1],
    'api_keys', 0, 'revocations', 0)
  if ARGV[3] then redis.call('HSET', META, 'filling', 1) end
  redis.pcall('PUBLISH', ARGV[2], '')
  return { 'ok', 'created' }
end
${CHECK}
if not ARGV[3] then ${FILLED} end
${WRITE}
return done('exists')
`);

export const endFilling = writing<number>(`
redis.call('HDEL', META, 'filling')
return done(0)
`);

/** Then for each: kid, record, its two members of the index. */
export const putApiKeys = writing<number>(`
for i = 3, #ARGV, 4 do
  local kid, record = ARGV[i], ARGV[i + 1]
  local revoked_at = string.match(record, '^%S+')
  local stored = redis.call('HGET', API_KEYS, kid)
  if stored then revoke_api_key(kid, stored, revoked_at)
  else
    redis.call('HSET', API_KEYS, kid, record)
    redis.call('ZADD', API_KEY_INDEX, 0, ARGV[i + 2], 0, ARGV[i + 3])
    api_keys = api_keys + 1
    log('api-key ' .. revoked_at .. ' ' .. kid)
  end
end
return done(0)
`);

/** Then: kid, time. */
export const revokeApiKey = writing<string | null>(`
local stored = redis.call('HGET', API_KEYS, ARGV[3])
return done(stored and revoke_api_key(ARGV[3], stored, ARGV[4]))
`);

/** Then for each: id, record. A corrupt record under the id is replaced. */
export const putRevocations = writing<string[]>(`
local function later(new, old)
  return tonumber(new) and old and string.match(old, '^%d+$') and #old <= 16 and tonumber(old) > tonumber(new) and old or new
end
local written = {}
for i = 3, #ARGV, 2 do
  local id = ARGV[i]
  local revoked_at, expires_at, target = string.match(ARGV[i + 1], '^(%S+) (%S+) (.*)$')
  local old_revoked_at, old_expires_at = string.match(redis.call('HGET', REVOCATIONS, id) or '', '^(%S+) (%S+) ')
  local record = later(revoked_at, old_revoked_at) .. ' ' .. later(expires_at, old_expires_at) .. ' ' .. target
  revocations = revocations + redis.call('HSET', REVOCATIONS, id, record)
  redis.call('ZADD', REVOCATION_INDEX, 0, id)
  log('revoked ' .. id .. ' ' .. record)
  written[#written + 1] = record
end
return done(written)
`);

/** Then: the time before which they must expire, or nothing; the ids. */
export const deleteRevocations = writing<number>(`
local expired_before = tonumber(ARGV[3])
for i = 4, #ARGV do
  local stored = redis.call('HGET', REVOCATIONS, ARGV[i])
  local expires_at = stored and tonumber(string.match(stored, '^%S+ (%S+) ') or '')
  if stored and (not expired_before or expires_at and expires_at < expired_before) then
    redis.call('HDEL', REVOCATIONS, ARGV[i])
    redis.call('ZREM', REVOCATION_INDEX, ARGV[i])
    revocations = revocations - 1
    log('lifted ' .. ARGV[i])
  end
end
return done(sequence - before)
`);

/** ARGV: the kids. */
export const getApiKeys = reading<(string | null)[]>(`
local found = {}
for i, kid in ipairs(ARGV) do found[i] = redis.call('HGET', API_KEYS, kid) end
return { 'ok', found }
`);

export type Listing = [name: string, record: string | null][];

/** ARGV: from, down to, limit, the length of the index's prefix. */
export const listApiKeys = reading<Listing>(`
local found = {}
for i, member in ipairs(redis.call('ZREVRANGEBYLEX', API_KEY_INDEX, ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])) do
  local kid = string.sub(member, ARGV[4] + 1)
  found[i] = { kid, redis.call('HGET', API_KEYS, kid) }
end
return { 'ok', found }
`);

/** ARGV: from, limit. */
export const listRevocations = reading<Listing>(`
local found = {}
for i, id in ipairs(redis.call('ZRANGEBYLEX', REVOCATION_INDEX, ARGV[1], '+', 'LIMIT', 0, ARGV[2])) do
  found[i] = { id, redis.call('HGET', REVOCATIONS, id) }
end
return { 'ok', found }
`);

export const head = reading<string>("return { 'ok', string.format('%s %.0f %s', epoch, sequence, last_mark) }");

/** ARGV: the words of a cursor. After a failover that lost writes a sequence number is used again, but never a mark. */
export const changesSince = reading<string[] | "trimmed" | "diverged">(`
local seen = tonumber(ARGV[2])
local known = ARGV[3] == last_mark or type(redis.pcall('ZSCORE', MARKS, ARGV[3])) == 'string'
if ARGV[1] ~= epoch or not known or not seen or seen > sequence then return { 'ok', 'diverged' } end
local behind, length = sequence - seen, redis.pcall('LLEN', LOG)
if behind == 0 then return { 'ok', {} } end
if type(length) ~= 'number' or behind > length then return { 'ok', 'trimmed' } end
return { 'ok', redis.call('LRANGE', LOG, length - behind, length - behind + ${CHANGES_PER_READ - 1}) }
`);
