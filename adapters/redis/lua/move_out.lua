#!lua flags=allow-oom
-- Drops the start of the feed, and ended runs that the history database holds.
--
-- The last entry that is dropped becomes the horizon, and no later entry points to a run that is
-- dropped. So a reader who has passed the horizon finds all the rest in Redis.
--
-- KEYS: the nine below, the lists that the groups refer to by index, and then each run's stream
--       and output
-- ARGV: the request as JSON. retention.py builds it
--
-- Returns how many runs were dropped.

local link = KEYS[1]
local settings = KEYS[2]
local cursors = KEYS[3]
local database_readers = KEYS[4]
local tombstones = KEYS[5]
local summaries = KEYS[6]
local moved_counts = KEYS[7]
local run_ids = KEYS[8]
local feed = KEYS[9]

local request = cjson.decode(ARGV[1])

local function is_before(first_id, second_id)
  local first_ms, first_sequence = string.match(first_id, '(%d+)-(%d+)')
  local second_ms, second_sequence = string.match(second_id, '(%d+)-(%d+)')
  if first_ms ~= second_ms then
    return tonumber(first_ms) < tonumber(second_ms)
  end
  return tonumber(first_sequence) < tonumber(second_sequence)
end

-- The copier is one of the subscribers that need Redis.
local function is_needed_in_redis(entry_id)
  for name, cursor in pairs(pairs_to_table(redis.call('HGETALL', cursors))) do
    if is_before(cursor, entry_id) and redis.call('HEXISTS', database_readers, name) == 0 then
      return true
    end
  end
  return false
end

-- commit.lua sends a start that is no newer than this to the database. A time that lies in the
-- future dates from before the clock was set back.
local function note_newest_creation(time, time_ms)
  local stored = redis.call('HMGET', settings, 'moved_until', 'moved_until_ms')
  local now = to_milliseconds(redis.call('TIME'))
  if not stored[1] or stored[1] < time or tonumber(stored[2]) > now then
    redis.call('HSET', settings, 'moved_until', time, 'moved_until_ms', time_ms)
  end
end

local function drop_group(group, streams_offset)
  local ids, streams, outputs, members, markers = {}, {}, {}, {}, {}
  for index, run in ipairs(group.runs) do
    local id, head, created_at, marker = unpack(run)
    local stream = KEYS[streams_offset + 2 * index - 1]
    if hash_of(redis.pcall('XREVRANGE', stream, '+', '-', 'COUNT', '1')[1]) == head then
      ids[#ids + 1] = id
      streams[#ids] = stream
      outputs[#ids] = KEYS[streams_offset + 2 * index]
      members[#ids] = created_at .. id
      if marker then
        markers[#markers + 1] = id
        markers[#markers + 1] = marker
      end
    end
  end
  if #markers > 0 then
    redis.call('HSET', tombstones, unpack(markers))
  end
  if #ids > 0 then
    redis.call('UNLINK', unpack(streams))
    redis.call('UNLINK', unpack(outputs))
    redis.call('HDEL', summaries, unpack(ids))
    redis.call('ZREM', run_ids, unpack(ids))
    for _, list in ipairs(group.lists) do
      redis.call('ZREM', KEYS[list], unpack(members))
    end
    redis.call('HINCRBY', moved_counts, group.count_field, #ids)
  end
  return #ids
end

local damaged_index = next((find_damaged_keys(request.key_types)))
if damaged_index then
  return redis.error_reply('WRONGTYPE ' .. KEYS[damaged_index])
end
if redis.call('HGET', link, 'database') ~= request.database then
  return 0
end

local last_entry = redis.call('XREVRANGE', feed, request.horizon, '-', 'COUNT', '1')[1]
if last_entry then
  local horizon = last_entry[1]
  if is_needed_in_redis(horizon) then
    return 0
  end
  if is_before(redis.call('HGET', link, 'horizon') or '0-0', horizon) then
    redis.call('HSET', link, 'horizon', horizon)
  end
  if trim_before(feed, horizon) then -- Otherwise a later call goes on.
    redis.call('XDEL', feed, horizon)
  end
end

if request.moved_until then
  note_newest_creation(unpack(request.moved_until))
end
local dropped = 0
local streams_offset = #request.key_types
for _, group in ipairs(request.groups) do
  dropped = dropped + drop_group(group, streams_offset)
  streams_offset = streams_offset + 2 * #group.runs
end
return dropped
