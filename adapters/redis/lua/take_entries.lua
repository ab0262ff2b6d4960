#!lua
-- Takes entries from some queues for a worker, highest priority first, without blocking.
--
-- KEYS: queue_entries, ranked, and then the queues
--
-- Returns the run of each entry, the queues whose keys have the wrong type, and the highest
-- priority that may still be waiting.
--
-- INCLUDES: queues

local queue_entries = KEYS[1]
local ranked = KEYS[2]
local queues = { unpack(KEYS, 3) }
local worker = ARGV[1]
local max_entries = tonumber(ARGV[2])
local runs = {}
local damaged_queues = {}

-- Runs a command that needs the queue's group, and creates that first if it is missing.
local function call_with_group(queue, ...)
  local reply = redis.pcall(...)
  if not (reply and reply.err) then
    return reply
  end
  if string.find(reply.err, 'WRONGTYPE', 1, true) then
    damaged_queues[#damaged_queues + 1] = queue
    return nil
  end
  -- The group starts at 0, because runs may have been enqueued before any worker came.
  redis.pcall('XGROUP', 'CREATE', queue, CONSUMER_GROUP, '0', 'MKSTREAM')
  return redis.call(...)
end

local function read(queue, count)
  local reply = call_with_group(
    queue, 'XREADGROUP', 'GROUP', CONSUMER_GROUP, worker, 'COUNT', count, 'STREAMS', queue, '>')
  return reply and reply[1][2] or {}
end

local function take_from_each_stream(max_per_queue)
  for _, queue in ipairs(queues) do
    if #runs < max_entries then
      for _, entry in ipairs(read(queue, math.min(max_per_queue, max_entries - #runs))) do
        local fields = entry[2]
        runs[#runs + 1] = fields[2]
      end
    end
  end
end

local function has_unread_entries(queue)
  for _, fields in ipairs(redis.call('XINFO', 'GROUPS', queue)) do
    local group = pairs_to_table(fields)
    if group.name == CONSUMER_GROUP then
      return #redis.call('XRANGE', queue, '(' .. group['last-delivered-id'], '+', 'COUNT', 1) > 0
    end
  end
end

-- Moves a member of `ranked` into its stream, as an entry that this worker has taken. From there
-- on it is acknowledged, parked and swept like any other.
local function take_ranked(queue, first)
  if not call_with_group(queue, 'XPENDING', queue, CONSUMER_GROUP, '-', '+', 0) then
    return false
  end
  local is_out_of_turn = has_unread_entries(queue)
  local entry_id = redis.call('XADD', queue, '*', 'run', first.run, 'priority', first.priority)
  if is_out_of_turn then
    redis.call('XCLAIM', queue, CONSUMER_GROUP, worker, 0, entry_id, 'FORCE', 'JUSTID')
  else
    read(queue, 1) -- A claim would leave it to be read again, by a worker that is waiting.
  end
  redis.call('ZREM', ranked, first.member)
  redis.call('HSET', queue_entries, first.run, entry_id)
  runs[#runs + 1] = first.run
  return true
end

local firsts = {}
if redis.call('TYPE', ranked).ok == 'zset' then
  for _, queue in ipairs(queues) do
    firsts[queue] = first_ranked(queue, ranked)
  end
end

local function highest_priority()
  local highest
  for _, first in pairs(firsts) do
    highest = math.max(highest or first.priority, first.priority)
  end
  return highest
end

-- The queues that have the highest priority take turns.
local function take_ranked_down_to(lowest)
  local priority = highest_priority()
  while priority and priority >= lowest and #runs < max_entries do
    for _, queue in ipairs(queues) do
      local first = firsts[queue]
      if first and first.priority == priority and #runs < max_entries then
        firsts[queue] = take_ranked(queue, first) and first_ranked(queue, ranked) or nil
      end
    end
    priority = highest_priority()
  end
end

take_ranked_down_to(1)
-- First each queue gets an equal share. Then any queue may fill the room that is left.
take_from_each_stream(math.ceil(max_entries / #queues))
take_from_each_stream(max_entries)
local streams_are_empty = #runs < max_entries
take_ranked_down_to(-MAX_PRIORITY)

local waiting = highest_priority() or 0
return { runs, damaged_queues, streams_are_empty and waiting or math.max(waiting, 0) }
