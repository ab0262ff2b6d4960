#!lua flags=allow-oom
-- Extends a worker's lease, and stores its WorkerInfo and any WorkerDetails.
--
-- Returns the id and the WorkerInfo of each worker whose lease has lapsed.

local leases = KEYS[1]
local workers = KEYS[2]
local worker_details = KEYS[3]
local worker = ARGV[1]
local lease_ms = tonumber(ARGV[2])
local worker_info = ARGV[3]
local details = ARGV[4]
local fleet_channel = ARGV[5]

local now = to_milliseconds(redis.call('TIME'))
redis.call('ZADD', leases, now + lease_ms, worker)
redis.call('HSET', workers, worker, worker_info)
if details ~= '' and details ~= redis.call('HGET', worker_details, worker) then
  redis.call('HSET', worker_details, worker, details)
  redis.pcall('SPUBLISH', fleet_channel, worker)
end

local lapsed = {}
for index, lapsed_worker in ipairs(redis.call('ZRANGE', leases, '-inf', now, 'BYSCORE')) do
  -- A lease that a commit restored has no info. Its length is then taken to be the caller's.
  local info = redis.call('HGET', workers, lapsed_worker) or worker_info
  lapsed[index] = { lapsed_worker, info }
end
return lapsed
