#!lua
-- Stores a new namespace's settings, unless another process has just done so.
--
-- ARGV: the names and values of the settings, alternating
--
-- Returns the settings that are stored.

local settings = KEYS[1]

if redis.call('EXISTS', settings) == 0 then
  redis.call('HSET', settings, unpack(ARGV))
end
return redis.call('HGETALL', settings)
