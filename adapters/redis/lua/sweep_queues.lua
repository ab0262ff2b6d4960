#!lua flags=allow-oom
-- Requeues the entries that were taken and never acknowledged, and deletes idle consumers.
--
-- KEYS: queue_entries, ranked, and then the queues
--
-- INCLUDES: queues, gathering, queue_changes

local MAX_ENTRIES_PER_CONSUMER = 1000
local RUN_ID_LENGTH = 24

local queue_entries = KEYS[1]
local ranked = KEYS[2]
local min_idle_ms = tonumber(ARGV[1])
local leaving_worker = ARGV[2] -- Its entries are requeued however recently it took them.

local function requeue(queue, entry_id)
  local entry = redis.call('XRANGE', queue, entry_id, entry_id)[1]
  redis.call('XACK', queue, CONSUMER_GROUP, entry_id)
  redis.call('XDEL', queue, entry_id)
  local run = entry and entry[2][2]
  -- An entry that does not begin with a run's id was written by something else, and is dropped.
  if run and #string.match(run, '^[0-9a-f]*') == RUN_ID_LENGTH then
    local priority = entry[2][4] or '0'
    enqueue(queue, queue_entries, ranked, run, priority)
    flush_queues() -- The run may have a second stale entry.
  end
end

local function sweep_consumer(queue, consumer)
  if is_parking(consumer.name) then
    if consumer.pending == 0 then
      redis.call('XGROUP', 'DELCONSUMER', queue, CONSUMER_GROUP, consumer.name)
    end
    return
  end
  local is_leaving = consumer.name == leaving_worker
  local idle_ms = min_idle_ms
  if is_leaving then
    idle_ms = 0
  end

  local stale_entries = redis.call('XPENDING', queue, CONSUMER_GROUP, 'IDLE', idle_ms,
    '-', '+', MAX_ENTRIES_PER_CONSUMER, consumer.name)
  for _, stale_entry in ipairs(stale_entries) do
    requeue(queue, stale_entry[1])
  end

  -- Deleting a consumer discards its pending entries, so the same script checks that it has none.
  local has_no_entries = #stale_entries == consumer.pending
  if has_no_entries and (is_leaving or consumer.idle >= min_idle_ms) then
    redis.call('XGROUP', 'DELCONSUMER', queue, CONSUMER_GROUP, consumer.name)
  end
end

for index = 3, #KEYS do
  local queue = KEYS[index]
  -- If the queue or its group does not exist, this is an error table, in which ipairs finds nothing.
  local consumers = redis.pcall('XINFO', 'CONSUMERS', queue, CONSUMER_GROUP)
  for _, consumer in ipairs(consumers) do
    sweep_consumer(queue, pairs_to_table(consumer))
  end
end
