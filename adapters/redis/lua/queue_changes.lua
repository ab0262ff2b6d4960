-- Adds, removes and parks the entries of runs. It needs queues.lua and gathering.lua.
--
-- `queue_entries` maps each run to its only entry: an id in the stream, or a member of `ranked`.
-- Additions and removals take effect with `flush_queues`.

local changes_by_queue = {}

-- Removes a run's entry from a queue. Returns the queue's changes.
local function dequeue(queue, queue_entries, ranked, run)
  local changes = changes_by_queue[queue]
  if not changes then
    changes = { queue_entries = queue_entries, ranked = ranked, leaving = {}, coming = {} }
    changes_by_queue[queue] = changes
  end
  changes.leaving[#changes.leaving + 1] = run
  return changes
end

-- Puts a run behind those of its priority, in place of any entry that it has in the queue.
local function enqueue(queue, queue_entries, ranked, run, priority)
  local coming = dequeue(queue, queue_entries, ranked, run).coming
  coming[#coming + 1] = { run, priority }
end

local function remove_entries(queue, queue_entries, ranked, runs)
  local ids, has_any = {}, false
  for _, entry in ipairs(redis.call('HMGET', queue_entries, unpack(runs))) do
    if entry and string.find(entry, ' ', 1, true) then
      redis.call('ZREM', ranked, entry)
    elseif entry then
      ids[#ids + 1] = entry
    end
    has_any = has_any or entry
  end
  if #ids > 0 then
    redis.call('XACK', queue, CONSUMER_GROUP, unpack(ids))
    redis.call('XDEL', queue, unpack(ids))
  end
  if has_any then
    redis.call('HDEL', queue_entries, unpack(runs))
  end
end

local has_ranked -- Whether `ranked` exists. A script asks only once.
local ranked_count = 0 -- The clock stands still during a script, so this orders its entries.

local function add_entry(queue, queue_entries, ranked, run, priority)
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
  gather('HSET', queue_entries, run, entry)
  if may_come_first then
    redis.pcall('SPUBLISH', ranked, priority .. ' ' .. name_of(queue))
  end
end

-- Makes the changes to the queues, and then all other writes that have been gathered.
local function flush_queues()
  for queue, changes in pairs(changes_by_queue) do
    local queue_entries, ranked = changes.queue_entries, changes.ranked
    remove_entries(queue, queue_entries, ranked, changes.leaving)
    for _, entry in ipairs(changes.coming) do
      add_entry(queue, queue_entries, ranked, entry[1], entry[2])
    end
  end
  changes_by_queue = {}
  flush_writes()
end

local function entry_of(queue, queue_entries, run)
  if changes_by_queue[queue] then
    flush_queues()
  end
  return redis.call('HGET', queue_entries, run)
end

-- Parks a run's entry. One that no worker has taken yet is left to be delivered.
local function park(queue, queue_entries, run, consumer)
  local entry_id = entry_of(queue, queue_entries, run)
  if entry_id then
    redis.pcall('XCLAIM', queue, CONSUMER_GROUP, consumer, 0, entry_id, 'JUSTID')
  end
end

-- Puts a run at the back of a queue if its entry there is parked.
local function unpark(queue, queue_entries, ranked, run, priority)
  local entry_id = entry_of(queue, queue_entries, run)
  if entry_id then
    -- With no group, or for a member of `ranked`, this is an error table, with no first element.
    local pending = redis.pcall('XPENDING', queue, CONSUMER_GROUP, entry_id, entry_id, 1)[1]
    if pending and is_parking(pending[2]) then
      enqueue(queue, queue_entries, ranked, run, priority)
    end
  end
end
