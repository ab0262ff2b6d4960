#!lua flags=allow-oom
-- Offers again the entries that were taken and never settled, and drops consumers that hold none.
-- KEYS: offers, then the queues. ARGV: idle milliseconds, and a worker that is leaving.

local offers, idle, leaver = KEYS[1], tonumber(ARGV[1]), ARGV[2]

local function fields(flat)
  local found = {}
  for index = 1, #flat, 2 do found[flat[index]] = flat[index + 1] end
  return found
end

local function sweep(queue, consumer)
  local leaving = consumer.name == leaver
  local stale = redis.call('XPENDING', queue, 'workers', 'IDLE', leaving and 0 or idle,
    '-', '+', 1000, consumer.name)
  for _, pending in ipairs(stale) do
    local id = pending[1]
    local entry = redis.call('XRANGE', queue, id, id)[1]
    redis.call('XACK', queue, 'workers', id)
    redis.call('XDEL', queue, id)
    if entry then offer(queue, offers, entry[2][2]) end
  end
  -- Deleting a consumer discards what it holds, so that is checked in the same script.
  if #stale == consumer.pending and (leaving or consumer.idle >= idle) then
    redis.call('XGROUP', 'DELCONSUMER', queue, 'workers', consumer.name)
  end
end

for index = 2, #KEYS do
  local consumers = redis.pcall('XINFO', 'CONSUMERS', KEYS[index], 'workers')
  for _, consumer in ipairs(consumers) do sweep(KEYS[index], fields(consumer)) end
end
