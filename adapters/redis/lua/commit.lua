#!lua
-- Appends events to many runs of one partition, each with all that follows from them.
-- KEYS: archived, definitions, feed, those that steps refer to by index, each run's stream, and
-- each run's turn. ARGV: the batch as JSON, then seven fields for each event. Users' data is only
-- in those, and passes through as opaque text: cjson would change numbers and empty lists.
-- It returns the time, then an answer for each commit.

local batch = cjson.decode(ARGV[1])
local archived, definitions, feed = KEYS[1], KEYS[2], KEYS[3]
local commits, streams = batch.commits, #batch.types
local turns = streams + #commits
local FIELDS = 7

local key = definitions
local refused = refusal(batch.types, {
  { 'XADD', key, '*', 'a', 'a' }, { 'XRANGE', key, '-', '+' }, { 'XACK', key, 'a', '0' },
  { 'XDEL', key, '0' }, { 'ZADD', key, '0', 'a' }, { 'ZREM', key, 'a' }, { 'HSET', key, 'a', 'a' },
  { 'HGET', key, 'a' }, { 'HDEL', key, 'a' }, { 'HEXISTS', key, 'a' }, { 'SADD', key, 'a' },
  { 'SREM', key, 'a' }, { 'SET', key, 'a' }, { 'DEL', key },
})
if refused then return refused end
for _, digest in ipairs(batch.pinned) do
  if not batch.definitions[digest] and redis.call('HEXISTS', definitions, digest) == 0 then
    return redis.error_reply('NODEFINITION ' .. digest)
  end
end
local lasts = {}
for index = 1, #commits do
  lasts[index] = redis.call('XREVRANGE', KEYS[streams + index], '+', '-', 'COUNT', '1')[1]
end
local holders = #commits > 0 and redis.call('MGET', unpack(KEYS, turns + 1))
local reply, pointers = { redis.call('TIME') }, {}

local function hash_of(entry)
  return entry and entry[2][#entry[2]]
end

local function hash_at(stream, position)
  return hash_of(redis.call('XRANGE', stream, position, position)[1])
end

-- A commit's events are the arguments from `first` to `last`.
local function settle(index, run, position, head, turn_ms, first, last, steps, pointer, restores)
  local stream, turn, newest = KEYS[streams + index], KEYS[turns + index], lasts[index]
  if not (newest or restores) and redis.call('HEXISTS', archived, run) == 1 then
    return 'archived'
  end
  local writes = first < last
  local current = hash_of(newest) == head or (not newest and position == 0)
  if not current then
    -- A hash covers all before it, so finding the last one proves that this commit is stored.
    if writes and hash_at(stream, ARGV[last - FIELDS + 1]) == ARGV[last] then return 'stored' end
    if position > 0 and hash_at(stream, position) ~= head then return 'diverged' end
  end
  -- The turn is no lock and no fence. It spares the writers of one run from deciding in vain.
  local holder = holders[index]
  if holder and holder ~= batch.writer and (turn_ms or writes) then return 'wait' end
  if not current then
    if tonumber(string.match(newest[1], '%d+')) - position >= batch.page then return 'wait' end
    if turn_ms then redis.call('SET', turn, batch.writer, 'PX', turn_ms) end
    return 'behind'
  end
  for at = first, last, FIELDS do
    redis.call('XADD', stream, ARGV[at], 'time', ARGV[at + 1], 'type', ARGV[at + 2],
      'task', ARGV[at + 3], 'actor', ARGV[at + 4], 'data', ARGV[at + 5], 'hash', ARGV[at + 6])
  end
  apply(steps)
  if pointer then
    pointers[#pointers + 1] = pointer
    redis.pcall('SPUBLISH', stream, '')
  end
  if holder == batch.writer then redis.call('DEL', turn) end
  return 'stored'
end

for digest, text in pairs(batch.definitions) do
  redis.call('HSET', definitions, digest, text)
end
for index, commit in ipairs(commits) do
  reply[index + 1] = settle(index, unpack(commit))
end
if #pointers > 0 then redis.call('XADD', feed, '*', 'commits', table.concat(pointers, ' ')) end
-- WAIT covers only this connection's writes, and a commit that is sent again makes none.
if batch.mark then redis.call('SET', KEYS[batch.mark], reply[1][1], 'PX', 60000) end
return reply
