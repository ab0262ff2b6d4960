-- The stored form of the queues.

local CONSUMER_GROUP = 'workers'
local PARKED_PREFIX = 'parked:'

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

-- A parked entry stays in its queue, pending for a consumer that is no worker. No read delivers it,
-- and the consumer's name says which workers may claim it.
local function is_parking(consumer)
  return string.sub(consumer, 1, #PARKED_PREFIX) == PARKED_PREFIX
end
