#!lua flags=allow-oom
-- Extends a lease, and returns the workers whose lease has lapsed, each with what it said of itself.
-- KEYS: leases, workers. ARGV: worker, milliseconds, what it says of itself.

local leases, workers, now = KEYS[1], KEYS[2], milliseconds(redis.call('TIME'))
redis.call('ZADD', leases, now + ARGV[2], ARGV[1])
redis.call('HSET', workers, ARGV[1], ARGV[3])
local lapsed = {}
for index, worker in ipairs(redis.call('ZRANGE', leases, '-inf', now, 'BYSCORE')) do
  lapsed[index] = { worker, redis.call('HGET', workers, worker) or ARGV[3] }
end
return lapsed
