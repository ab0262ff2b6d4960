-- Shared by all scripts. It is inserted into each of them, below the `#!lua` line.

local CONSUMER_GROUP = 'workers'
local PARKED_PREFIX = 'parked:'
local PIECE_TOKEN_PREFIX = 'pieces:'

-- Converts a reply to TIME to milliseconds since the epoch.
local function to_milliseconds(time)
  return time[1] * 1000 + math.floor(time[2] / 1000)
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

-- Drops a bounded number of a stream's entries before an id. Returns whether none of those is left.
local function trim_before(stream, id)
  local limit = 10000
  if redis.call('XTRIM', stream, 'MINID', '~', id, 'LIMIT', limit) > limit / 2 then
    return false
  end
  redis.call('XTRIM', stream, 'MINID', id)
  return true
end

-- An entry whose priority is not 0 waits in the sorted set `ranked`, and enters its queue's stream
-- only when a worker takes it. Members sort as text: by queue, highest priority first, then by age.
local MAX_PRIORITY = 100

local function name_of(queue)
  return string.match(queue, '}:queue:(.*)')
end

-- Returns the member of a queue that is to be taken next, with its priority and its run.
local function first_ranked(queue, ranked)
  local name = name_of(queue)
  local bounds = { '[' .. name .. ' ', '(' .. name .. '!' }
  local member = redis.call('ZRANGE', ranked, bounds[1], bounds[2], 'BYLEX', 'LIMIT', 0, 1)[1]
  if member then
    local rank, run = string.match(member, ' (%d+) %S+ (%S+)$')
    return { member = member, priority = MAX_PRIORITY - tonumber(rank), run = run }
  end
end

-- Removes a run's entry from a queue. `queue_entries` maps each run to its only entry: an id in
-- the stream, or a member of `ranked`.
local function dequeue(queue, queue_entries, ranked, run)
  local entry = redis.call('HGET', queue_entries, run)
  if not entry then
    return
  end
  if string.find(entry, ' ', 1, true) then
    redis.call('ZREM', ranked, entry)
  else
    redis.call('XACK', queue, CONSUMER_GROUP, entry)
    redis.call('XDEL', queue, entry)
  end
  redis.call('HDEL', queue_entries, run)
end

local has_ranked -- Whether `ranked` exists. A script asks only once.
local ranked_count = 0 -- The clock stands still during a script, so this orders its entries.

-- Puts a run behind those of its priority, in place of any entry that it has in the queue.
local function enqueue(queue, queue_entries, ranked, run, priority)
  dequeue(queue, queue_entries, ranked, run)
  local entry, may_come_first
  if priority == '0' then
    entry = redis.call('XADD', queue, '*', 'run', run)
    if has_ranked == nil then
      has_ranked = redis.call('EXISTS', ranked) == 1
    end
    may_come_first = has_ranked
  else
    local time = redis.call('TIME')
    local first = first_ranked(queue, ranked)
    ranked_count = ranked_count + 1
    entry = string.format('%s %03d %s.%06d%06d %s', name_of(queue),
      MAX_PRIORITY - tonumber(priority), time[1], tonumber(time[2]), ranked_count, run)
    redis.call('ZADD', ranked, '0', entry)
    may_come_first = not first or first.priority < tonumber(priority)
  end
  redis.call('HSET', queue_entries, run, entry)
  if may_come_first then
    redis.pcall('SPUBLISH', ranked, priority .. ' ' .. name_of(queue))
  end
end

-- A parked entry stays in its queue, pending for a consumer that is no worker. No read delivers it,
-- and the consumer's name says which workers may claim it.
local function is_parking(consumer)
  return string.sub(consumer, 1, #PARKED_PREFIX) == PARKED_PREFIX
end

-- Parks a run's entry. One that no worker has taken yet is left to be delivered.
local function park(queue, queue_entries, run, consumer)
  local entry_id = redis.call('HGET', queue_entries, run)
  if entry_id then
    redis.pcall('XCLAIM', queue, CONSUMER_GROUP, consumer, 0, entry_id, 'JUSTID')
  end
end

-- Puts a run at the back of a queue if its entry there is parked.
local function unpark(queue, queue_entries, ranked, run, priority)
  local entry_id = redis.call('HGET', queue_entries, run)
  if entry_id then
    -- With no group, or for a member of `ranked`, this is an error table, with no first element.
    local pending = redis.pcall('XPENDING', queue, CONSUMER_GROUP, entry_id, entry_id, 1)[1]
    if pending and is_parking(pending[2]) then
      enqueue(queue, queue_entries, ranked, run, priority)
    end
  end
end

-- Drops a bounded number of the entries of a keyed stream's index that are older than a time.
local function expire_index(index, time, most)
  local expired = redis.call('ZRANGE', index, '[~', '(~' .. time, 'BYLEX', 'LIMIT', 0, most)
  for _, member in ipairs(expired) do
    redis.call('ZREM', index, member, string.match(member, ' (.*)'))
  end
end

-- Converts a reply of alternating names and values to a table.
local function pairs_to_table(reply)
  local fields = {}
  for index = 1, #reply, 2 do
    fields[reply[index]] = reply[index + 1]
  end
  return fields
end

-- Returns whether a stream's next writer is a piece of a large commit. pieces.py describes those.
local function is_piece_token(writer)
  return string.sub(writer, 1, #PIECE_TOKEN_PREFIX) == PIECE_TOKEN_PREFIX
end

-- Returns the set of the indexes of those of the first KEYS that exist with the wrong type.
-- Redis does not roll a script back, so every check comes before the first write.
local function find_damaged_keys(expected_types)
  local damaged = {}
  for index, expected_type in ipairs(expected_types) do
    if expected_type ~= 'any' then
      local actual_type = redis.call('TYPE', KEYS[index]).ok
      if actual_type ~= 'none' and actual_type ~= expected_type then
        damaged[index] = true
      end
    end
  end
  return damaged
end

-- Applies the steps that steps.py builds. Most are a command, the index of its key in KEYS, and
-- the command's other arguments.
local function apply_steps(steps)
  for _, step in ipairs(steps) do
    local operation = step[1]
    if operation == 'enqueue' then
      enqueue(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5], step[6])
    elseif operation == 'dequeue' then
      dequeue(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5])
    elseif operation == 'park' then
      park(KEYS[step[2]], KEYS[step[3]], step[5], step[6])
    elseif operation == 'unpark' then
      unpark(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5], step[6])
    elseif operation == 'expire_index' then
      expire_index(KEYS[step[2]], step[3], step[4])
    elseif operation == 'hset_if_exists' then
      if redis.call('HEXISTS', KEYS[step[2]], step[3]) == 1 then
        redis.call('HSET', KEYS[step[2]], step[3], step[4])
      end
    elseif operation == 'hdel_if_equal' then
      if redis.call('HGET', KEYS[step[2]], step[3]) == step[4] then
        redis.call('HDEL', KEYS[step[2]], step[3])
      end
    elseif operation == 'xadd_if_newer' then
      redis.pcall('XADD', KEYS[step[2]], step[3], 'commits', step[4])
    elseif operation == 'rename_if_exists' then
      if redis.call('EXISTS', KEYS[step[2]]) == 1 then
        redis.call('RENAME', KEYS[step[2]], KEYS[step[3]])
      end
    elseif operation == 'SPUBLISH' then
      -- An error is ignored, so that a user who may not use channels can still commit.
      redis.pcall(unpack(step))
    else
      redis.call(operation, KEYS[step[2]], unpack(step, 3))
    end
  end
end
