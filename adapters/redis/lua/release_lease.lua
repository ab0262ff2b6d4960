#!lua flags=allow-oom
-- Deletes a worker's lease if it has lapsed and the worker has no running tasks.

local leases = KEYS[1]
local workers = KEYS[2]
local worker_details = KEYS[3]
local held_runs = KEYS[4]
local worker = ARGV[1]
local is_leaving = ARGV[2] == '1'
local fleet_channel = ARGV[3]

-- The lease of a worker that leaves lapses at once, so that others recover what it still holds.
if is_leaving then
  redis.call('ZADD', leases, 0, worker)
end

local expiry = tonumber(redis.call('ZSCORE', leases, worker))
local has_lapsed = expiry and expiry <= to_milliseconds(redis.call('TIME'))
if has_lapsed and redis.call('EXISTS', held_runs) == 0 then
  redis.call('ZREM', leases, worker)
  redis.call('HDEL', workers, worker)
  -- A worker of format 1 that deletes a lease leaves the details, so all are checked.
  for _, other in ipairs(redis.call('HKEYS', worker_details)) do
    if redis.call('HEXISTS', workers, other) == 0 then
      redis.call('HDEL', worker_details, other)
    end
  end
end
redis.pcall('SPUBLISH', fleet_channel, worker)
