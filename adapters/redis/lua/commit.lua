#!lua
-- Appends events to many streams of one partition, each with its changes to derived data.
-- commit_batch.py builds the keys and the argument.
--
-- KEYS: tombstones, definitions, feed, settings, paused workflows, restart chains, scratch, the keys
--       that steps refer to by index, each commit's stream, and each commit's next-writer key
-- ARGV: the batch as JSON. It is one argument, since some services allow only a few thousand
--
-- Users' data is only in the events' fields, which pass through as opaque text. cjson would
-- change its numbers and its empty lists.
--
-- Returns the server's time, and then an outcome for each commit: a word, or a word and a detail.
--
-- INCLUDES: queues, gathering, queue_changes, steps

local WAIT_MARKER_TTL_MS = 60000
local SHARED_KEYS = 6
local EVENT_FIELDS = 7

local tombstones = KEYS[1]
local definitions = KEYS[2]
local feed = KEYS[3]
local settings = KEYS[4]
local paused_workflows = KEYS[5]
local restart_chains = KEYS[6]
local scratch = KEYS[7]
local batch = cjson.decode(ARGV[1])
local commits = batch.commits
local streams_offset = #batch.key_types
local next_writers_offset = streams_offset + #commits

-- Returns an error reply if the user's ACL denies a command that is used after the first write.
local function check_permissions()
  local denied
  local function check(command, ...)
    -- Any key of the namespace will do.
    denied = denied or (not redis.acl_check_cmd(command, definitions, ...) and command)
  end
  check('XADD', '*', 'a', 'a')
  check('XRANGE', '-', '+')
  check('HSET', 'a', 'a')
  check('HEXISTS', 'a')
  check('SET', 'a')
  check('DEL')
  if batch.has_steps then
    check('EXISTS')
    check('XACK', 'a', '0')
    check('XDEL', '0')
    check('XCLAIM', 'a', 'a', '0', '0')
    check('XPENDING', 'a')
    check('XTRIM', 'MINID', '0')
    check('ZADD', '0', 'a')
    check('ZREM', 'a')
    check('ZRANGE', '0', '0')
    check('HGET', 'a')
    check('HDEL', 'a')
    check('SADD', 'a')
    check('SREM', 'a')
    check('UNLINK')
  end
  return denied and redis.error_reply('NOPERM the user may not run ' .. denied)
end

-- Returns an error reply if a newer release has raised the format since the writer opened the store.
local function check_format(format)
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

local function position_of(entry)
  return tonumber(string.match(entry[1], '%d+'))
end

local data_size = 0

-- `events` has each event's position, time, type, task, actor, data and hash, one after another. A
-- table for each event would take longer to decode than the event takes to store.
local function append_events(stream, events)
  for at = 1, #events, EVENT_FIELDS do
    data_size = data_size + #events[at + 5]
    redis.call('XADD', stream, events[at],
      'time', events[at + 1],
      'type', events[at + 2],
      'task', events[at + 3],
      'actor', events[at + 4],
      'data', events[at + 5],
      'hash', events[at + 6])
  end
end

-- Redis gives a stream room for 4 KB of entries in advance, but gives a copy only what it needs.
-- A user or a service that may not run these commands merely saves no memory.
local function compact(stream)
  if redis.pcall('COPY', stream, scratch, 'REPLACE') == 1
    and redis.pcall('RENAME', scratch, stream).err then
    redis.call('DEL', scratch)
  end
end

-- Redis does not roll a script back, so whatever can fail comes before the first write.
local damaged_keys, actual_types = find_damaged_keys(batch.key_types)
for index = 1, SHARED_KEYS do
  if damaged_keys[index] then
    return redis.error_reply('WRONGTYPE ' .. KEYS[index])
  end
end
local format, moved_until, moved_until_ms =
  unpack(redis.call('HMGET', settings, 'format', 'moved_until', 'moved_until_ms'))
local failure = check_permissions() or check_format(tonumber(format)) or check_definitions()
if failure then
  return failure
end
local staged = batch.staged_pieces
if staged and redis.call('HLEN', KEYS[staged.key_index]) ~= staged.fields then
  return redis.error_reply('TRYAGAIN the pieces of a large commit were lost')
end

local next_writers = {}
if #commits > 0 then
  next_writers = redis.call('MGET', unpack(KEYS, next_writers_offset + 1))
end
local time = redis.call('TIME')
local is_any_paused = actual_types[paused_workflows] ~= 'none'
local is_any_restarted = actual_types[restart_chains] ~= 'none'
local feed_pointers = {}
local is_size_known = true

-- A run that has left Redis may leave nothing behind, so a start that is sent again could make it a
-- second time. That is possible only for a start that is no newer than a run which has left.
local function may_have_moved(created_at)
  return moved_until and created_at and created_at <= moved_until
    and tonumber(moved_until_ms) <= to_milliseconds(time) -- Else the clock has been set back.
end

local function is_cut_after(stream, position)
  local first_entry = redis.call('XRANGE', stream, '-', '+', 'COUNT', '1')[1]
  return first_entry and position_of(first_entry) > position
end

-- Returns a damaged key that one of the steps would use. Only that commit is refused.
local function damaged_key_in(steps)
  if next(damaged_keys) then
    for _, step in ipairs(steps) do
      for _, argument in ipairs(step) do
        -- The only numbers in a step are indexes of keys.
        if damaged_keys[argument] then
          return KEYS[argument]
        end
      end
    end
  end
end

-- Stores one commit if its stream ends at the expected position and hash. Returns its outcome.
local function try_commit(index, run, expected_position, expected_hash, reserve_ms, events, steps,
                          feed_pointer, is_restore, is_urgent, lacks_room, unless_paused, compacts)
  local stream = KEYS[streams_offset + index]
  local next_writer_key = KEYS[next_writers_offset + index]
  local next_writer = next_writers[index]
  local last_position, last_hash = events[#events - EVENT_FIELDS + 1], events[#events]

  local last_entries = redis.pcall('XREVRANGE', stream, '+', '-', 'COUNT', '1')
  if last_entries.err then
    return 'damaged_stream'
  end
  local last_entry = last_entries[1]
  if not last_entry and not is_restore then
    if redis.call('HEXISTS', tombstones, run) == 1 then
      return 'archived'
    end
    -- A run's start key stays taken for as long as a successor of it is unfinished.
    if is_any_restarted and redis.call('HEXISTS', restart_chains, run) == 1 then
      return 'archived'
    end
    if expected_position == 0 and may_have_moved(events[2]) then
      return 'moved'
    end
  end
  if is_piece_token(batch.writer) and next_writer ~= batch.writer then
    return 'in_pieces' -- Another process has stored this piece.
  end

  local missed = 0
  local is_up_to_date = expected_position == 0
  if last_entry then
    is_up_to_date = hash_of(last_entry) == expected_hash
  end
  if not is_up_to_date then
    -- The commit may have been sent before. A hash covers all earlier events, so finding the
    -- commit's last hash in the stream proves that the whole commit is stored.
    if last_hash and hash_at(stream, last_position) == last_hash then
      return 'stored'
    end
    if expected_position > 0 and hash_at(stream, expected_position) ~= expected_hash then
      return is_cut_after(stream, expected_position) and 'moved' or 'diverged'
    end
    missed = position_of(last_entry) - expected_position
  end

  -- A reservation is neither a lock nor a fence: the hash check alone keeps a stream correct.
  -- It only saves the writers of a contended run from deciding commits that would conflict.
  if next_writer and next_writer ~= batch.writer then
    if is_piece_token(next_writer) then
      return 'in_pieces'
    end
    -- Every reservation expires, so a key that does not was written by something else.
    if (reserve_ms or last_hash) and not is_urgent and redis.call('PTTL', next_writer_key) >= 0 then
      return { 'wait', missed }
    end
  end

  if not is_up_to_date then
    -- A writer that must read several pages to catch up is not ready to use a reservation.
    if reserve_ms and (is_urgent or missed < batch.page_size) then
      redis.call('SET', next_writer_key, batch.writer, 'PX', reserve_ms)
    end
    return { 'behind', missed }
  end

  if unless_paused and is_any_paused
    and redis.call('HEXISTS', paused_workflows, unless_paused) == 1 then
    return 'paused'
  end
  if lacks_room then
    return 'full'
  end
  local damaged_key = damaged_key_in(steps)
  if damaged_key then
    return { 'damaged_key', damaged_key }
  end

  if is_urgent and reserve_ms and not last_hash then
    -- It has only checked the head, and is about to decide.
    redis.call('SET', next_writer_key, batch.writer, 'PX', reserve_ms)
  elseif next_writer == batch.writer or (next_writer and is_urgent) then
    redis.call('DEL', next_writer_key)
  end
  append_events(stream, events)
  if compacts then
    compact(stream)
  end
  apply_steps(steps)
  if feed_pointer then
    feed_pointers[#feed_pointers + 1] = feed_pointer
    is_size_known = is_size_known and not is_restore
    redis.pcall('SPUBLISH', stream, '')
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
flush_queues()

if #feed_pointers > 0 then
  -- The size lets the copier bound a batch before it reads the events.
  local size = is_size_known and data_size or ''
  redis.call('XADD', feed, '*', 'commits', table.concat(feed_pointers, ' '), 'size', size)
end

-- WAIT counts only this connection's writes, and a commit that is sent again writes nothing.
-- Replicas that have this marker also have all that was written before it.
if batch.wait_marker_index then
  redis.call('SET', KEYS[batch.wait_marker_index], time[1], 'PX', WAIT_MARKER_TTL_MS)
end
return reply
