#!lua flags=allow-oom
-- Extends a worker's lease, and stores its WorkerInfo.
--
-- Returns the id and the WorkerInfo of each worker whose lease has lapsed.

local leases = KEYS[1]
local workers = KEYS[2]
local worker = ARGV[1]
local lease_ms = tonumber(ARGV[2])
local worker_info = ARGV[3]

local now = to_milliseconds(redis.call('TIME'))
redis.call('ZADD', leases, now + lease_ms, worker)
redis.call('HSET', workers, worker, worker_info)

local lapsed = {}
for index, lapsed_worker in ipairs(redis.call('ZRANGE', leases, '-inf', now, 'BYSCORE')) do
  -- A lease that a commit restored has no info. Its length is then taken to be the caller's.
  local info = redis.call('HGET', workers, lapsed_worker) or worker_info
  lapsed[index] = { lapsed_worker, info }
end
return lapsed
