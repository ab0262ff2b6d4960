#!lua
-- Appends events to many runs of one partition, each with all that follows from them.
-- KEYS: archived, definitions, then those that the batch refers to by index. ARGV: the batch.
-- Users' data passes through as opaque text, because cjson would change numbers and empty lists.

local batch = cjson.decode(ARGV[1])
local archived, definitions = KEYS[1], KEYS[2]
local TURN_MS, PAGE, MOST_EVENTS, MOST_BYTES = 250, 128, 2048, 4194304

local key = definitions
local refused = refusal(batch.types, {
  { 'XADD', key, '*', 'a', 'a' }, { 'XRANGE', key, '-', '+' }, { 'XREVRANGE', key, '+', '-' },
  { 'XACK', key, 'a', '0' }, { 'XDEL', key, '0' }, { 'ZADD', key, '0', 'a' }, { 'ZREM', key, 'a' },
  { 'HSET', key, 'a', 'a' }, { 'HGET', key, 'a' }, { 'HDEL', key, 'a' }, { 'HEXISTS', key, 'a' },
  { 'SADD', key, 'a' }, { 'SREM', key, 'a' }, { 'GET', key }, { 'SET', key, 'a' }, { 'DEL', key },
})
if refused then return refused end
for _, digest in ipairs(batch.pinned) do
  if not batch.definitions[digest] and redis.call('HEXISTS', definitions, digest) == 0 then
    return redis.error_reply('NODEFINITION ' .. digest)
  end
end
local time = redis.call('TIME')

local function hash_of(entry)
  return entry and entry[2][#entry[2]]
end

local function hash_at(stream, position)
  return hash_of(redis.call('XRANGE', stream, position, position)[1])
end

-- Returns the events after a position, and whether they reach the head.
local function missed(stream, position)
  local entries, bytes = {}, 0
  while #entries < MOST_EVENTS and bytes < MOST_BYTES do
    local page = redis.call('XRANGE', stream, position + #entries + 1, '+', 'COUNT', PAGE)
    for _, entry in ipairs(page) do
      entries[#entries + 1] = entry
      bytes = bytes + #(entry[2][10] or '')
    end
    if #page < PAGE then return entries, true end
  end
  return entries, false
end

local function append(stream, events)
  for _, event in ipairs(events) do
    redis.call('XADD', stream, event[1] .. '-0', 'time', event[2], 'type', event[3],
      'task', event[4], 'actor', event[5], 'data', event[6], 'hash', event[7])
  end
end

local function settle(run, stream, turn, position, head, wants_turn, events, steps)
  local last = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
  if not last and redis.call('HEXISTS', archived, run) == 1 then return { 'archived' } end
  local current = hash_of(last) == head or (not last and position == 0)
  if not current then
    local mine = events[#events]
    -- The hash covers all before it, so finding the last one proves that this commit is stored.
    if mine and hash_at(stream, mine[1]) == mine[7] then return { 'stored' } end
    if position > 0 and hash_at(stream, position) ~= head then return { 'diverged' } end
  end
  -- The turn is no lock and no fence. It spares writers of one wide run from deciding in vain.
  local holder = redis.call('GET', turn)
  local blocked = holder and holder ~= batch.writer and (wants_turn or #events > 0)
  if current and not blocked then
    append(stream, events)
    apply(steps)
    if holder == batch.writer then redis.call('DEL', turn) end
    return { 'stored' }
  end
  local entries, whole = missed(stream, position)
  if blocked or not whole then return { 'wait', entries } end
  if wants_turn then redis.call('SET', turn, batch.writer, 'PX', TURN_MS) end
  return { 'behind', entries }
end

for digest, text in pairs(batch.definitions) do
  redis.call('HSET', definitions, digest, text)
end
local receipts = {}
for index, commit in ipairs(batch.commits) do
  receipts[index] = settle(commit[1], KEYS[commit[2]], KEYS[commit[3]], unpack(commit, 4))
end
-- WAIT covers only this connection's writes, and a commit that is sent again makes none.
if batch.mark then redis.call('SET', KEYS[batch.mark], time[1], 'PX', 60000) end
return { time, receipts }
