#!lua flags=no-writes
-- Counts the parked entries of some queues.
--
-- KEYS: the queues
--
-- Returns the index of a queue, the name of a consumer and its number of entries, for each consumer
-- that holds parked entries.
--
-- INCLUDES: queues

local groups = {}
for index, queue in ipairs(KEYS) do
  -- If the queue or its group does not exist, this is an error table, in which ipairs finds nothing.
  for _, fields in ipairs(redis.pcall('XINFO', 'CONSUMERS', queue, CONSUMER_GROUP)) do
    local consumer = pairs_to_table(fields)
    if is_parking(consumer.name) and consumer.pending > 0 then
      groups[#groups + 1] = { index, consumer.name, consumer.pending }
    end
  end
end
return groups
