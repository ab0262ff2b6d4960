#!lua flags=allow-oom
-- Takes, extends or gives up the turn to copy a partition. It is neither a lock nor a fence: it only
-- saves other processes from reading what the holder is about to store.
--
-- Returns 1 if no other process has the turn.

local turn = KEYS[1]
local process = ARGV[1]
local length_ms = tonumber(ARGV[2]) -- 0 gives it up.

local holder = redis.call('MGET', turn)[1]
local left_ms = redis.call('PTTL', turn)
if holder and holder ~= process and left_ms >= 0 then
  return 0
end
if length_ms == 0 then
  redis.call('DEL', turn)
elseif left_ms < length_ms * 2 / 3 then -- Most calls then write nothing.
  redis.call('SET', turn, process, 'PX', length_ms)
end
return 1
