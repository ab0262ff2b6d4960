#!lua
-- Appends events to many streams of one partition, each with its changes to derived data.
-- commit_batch.py builds the keys and arguments.
--
-- KEYS: tombstones, definitions, feed, settings, the keys that steps refer to by index, each
--       commit's stream, and each commit's next-writer key
-- ARGV: a header as JSON, and then FIELDS_PER_EVENT values for each event
--
-- Users' data is only in the events' values, which pass through as opaque text. cjson would
-- change its numbers and its empty lists.
--
-- Returns the server's time, and then the value of a CommitStatus for each commit.

local FIELDS_PER_EVENT = 7 -- position, time, type, task, actor, data, hash
local WAIT_MARKER_TTL_MS = 60000

local tombstones = KEYS[1]
local definitions = KEYS[2]
local feed = KEYS[3]
local settings = KEYS[4]
local batch = cjson.decode(ARGV[1])
local commits = batch.commits
local streams_offset = #batch.key_types
local next_writers_offset = streams_offset + #commits

-- Returns an error reply if the user's ACL denies a command that is used after the first write.
local function check_permissions()
  local key = definitions -- Any key of the namespace will do.
  local sample_commands = {
    { 'XADD', key, '*', 'a', 'a' },
    { 'XRANGE', key, '-', '+' },
    { 'XACK', key, 'a', '0' },
    { 'XDEL', key, '0' },
    { 'XCLAIM', key, 'a', 'a', '0', '0' },
    { 'XPENDING', key, 'a' },
    { 'ZADD', key, '0', 'a' },
    { 'ZREM', key, 'a' },
    { 'HSET', key, 'a', 'a' },
    { 'HGET', key, 'a' },
    { 'HDEL', key, 'a' },
    { 'HEXISTS', key, 'a' },
    { 'SADD', key, 'a' },
    { 'SREM', key, 'a' },
    { 'SET', key, 'a' },
    { 'DEL', key },
  }
  for _, command in ipairs(sample_commands) do
    if not redis.acl_check_cmd(unpack(command)) then
      return redis.error_reply('NOPERM the user may not run ' .. command[1])
    end
  end
end

-- Returns an error reply if a newer release has raised the format since the writer opened the store.
local function check_format()
  local format = tonumber(redis.call('HGET', settings, 'format'))
  if format and format > batch.latest_format then
    return redis.error_reply('NEWFORMAT ' .. format)
  end
end

-- Returns an error reply if a new run pins a definition that is neither stored nor in the batch.
local function check_definitions()
  for _, digest in ipairs(batch.pinned_digests) do
    if not batch.definitions[digest] and redis.call('HEXISTS', definitions, digest) == 0 then
      return redis.error_reply('NODEFINITION ' .. digest)
    end
  end
end

-- Returns the hash of a stream's entry, which is its last field, or nil if there is no entry.
local function hash_of(entry)
  if entry then
    local fields = entry[2]
    return fields[#fields]
  end
  return nil
end

local function hash_at(stream, position)
  return hash_of(redis.call('XRANGE', stream, position, position)[1])
end

local function position_of(entry)
  return tonumber(string.match(entry[1], '%d+'))
end

-- Appends the events whose values are ARGV[first_field] to ARGV[last_field].
local function append_events(stream, first_field, last_field)
  for start = first_field, last_field, FIELDS_PER_EVENT do
    redis.call('XADD', stream, ARGV[start],
      'time', ARGV[start + 1],
      'type', ARGV[start + 2],
      'task', ARGV[start + 3],
      'actor', ARGV[start + 4],
      'data', ARGV[start + 5],
      'hash', ARGV[start + 6])
  end
end

-- Redis does not roll a script back, so whatever can fail comes before the first write.
local failure = check_key_types(batch.key_types) or check_permissions() or check_format()
  or check_definitions()
if failure then
  return failure
end

-- These reads also fail if a stream's key has the wrong type.
local last_entries = {}
for index = 1, #commits do
  local stream = KEYS[streams_offset + index]
  last_entries[index] = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', '1')[1]
end
local next_writers = {}
if #commits > 0 then
  next_writers = redis.call('MGET', unpack(KEYS, next_writers_offset + 1))
end
local time = redis.call('TIME')
local feed_pointers = {}

-- Stores one commit if its stream ends at the expected position and hash. Returns its status.
local function try_commit(index, run, expected_position, expected_hash, reserve_ms,
                          first_field, last_field, steps, feed_pointer, is_restore)
  local stream = KEYS[streams_offset + index]
  local next_writer_key = KEYS[next_writers_offset + index]
  local last_entry = last_entries[index]
  local has_events = first_field < last_field

  if not last_entry and not is_restore and redis.call('HEXISTS', tombstones, run) == 1 then
    return 'archived'
  end

  local is_up_to_date
  if last_entry then
    is_up_to_date = hash_of(last_entry) == expected_hash
  else
    is_up_to_date = expected_position == 0
  end

  if not is_up_to_date then
    -- The commit may have been sent before. A hash covers all earlier events, so finding the
    -- commit's last hash in the stream proves that the whole commit is stored.
    if has_events then
      local last_position = ARGV[last_field - FIELDS_PER_EVENT + 1]
      if hash_at(stream, last_position) == ARGV[last_field] then
        return 'stored'
      end
    end
    if expected_position > 0 and hash_at(stream, expected_position) ~= expected_hash then
      return 'diverged'
    end
  end

  -- The reservation is neither a lock nor a fence: the hash check alone keeps a stream correct.
  -- It only saves the writers of a contended run from deciding commits that would conflict.
  local next_writer = next_writers[index]
  if next_writer and next_writer ~= batch.writer and (reserve_ms or has_events) then
    return 'wait'
  end

  if not is_up_to_date then
    -- A writer that must read several pages to catch up is not ready to use a reservation.
    if position_of(last_entry) - expected_position >= batch.page_size then
      return 'wait'
    end
    if reserve_ms then
      redis.call('SET', next_writer_key, batch.writer, 'PX', reserve_ms)
    end
    return 'behind'
  end

  append_events(stream, first_field, last_field)
  apply_steps(steps)
  if feed_pointer then
    feed_pointers[#feed_pointers + 1] = feed_pointer
    redis.pcall('SPUBLISH', stream, '')
  end
  if next_writer == batch.writer then
    redis.call('DEL', next_writer_key)
  end
  return 'stored'
end

for digest, text in pairs(batch.definitions) do
  redis.call('HSET', definitions, digest, text)
end

local reply = { time }
for index, commit in ipairs(commits) do
  reply[index + 1] = try_commit(index, unpack(commit))
end

if #feed_pointers > 0 then
  redis.call('XADD', feed, '*', 'commits', table.concat(feed_pointers, ' '))
end

-- WAIT counts only this connection's writes, and a commit that is sent again writes nothing.
-- Replicas that have this marker also have all that was written before it.
if batch.wait_marker_index then
  redis.call('SET', KEYS[batch.wait_marker_index], time[1], 'PX', WAIT_MARKER_TTL_MS)
end
return reply
