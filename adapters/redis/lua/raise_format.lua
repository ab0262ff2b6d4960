#!lua flags=allow-oom
-- Raises the namespace's format, unless a live worker reads only format 1. Such a worker checks the
-- format only when it starts, and is known by publishing no details.
--
-- Returns the format that is stored afterwards.

local settings = KEYS[1]
local leases = KEYS[2]
local workers = KEYS[3]
local worker_details = KEYS[4]
local wanted = tonumber(ARGV[1])

local stored = tonumber(redis.call('HGET', settings, 'format'))
if stored >= wanted then
  return stored
end

local now = to_milliseconds(redis.call('TIME'))
for _, worker in ipairs(redis.call('ZRANGE', leases, now, '+inf', 'BYSCORE')) do
  local has_info = redis.call('HEXISTS', workers, worker) == 1
  if has_info and redis.call('HEXISTS', worker_details, worker) == 0 then
    return stored
  end
end
redis.call('HSET', settings, 'format', wanted)
return wanted
