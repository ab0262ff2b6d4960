#!lua flags=allow-oom
-- Drops a lapsed lease that holds nothing. KEYS: leases, workers, held. ARGV: worker, leaving.

local leases, workers, held, worker = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
if ARGV[2] == '1' then redis.call('ZADD', leases, 0, worker) end
local expiry = tonumber(redis.call('ZSCORE', leases, worker))
if expiry and expiry <= milliseconds(redis.call('TIME')) and redis.call('EXISTS', held) == 0 then
  redis.call('ZREM', leases, worker)
  redis.call('HDEL', workers, worker)
end
