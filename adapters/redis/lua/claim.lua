#!lua flags=allow-oom
-- Returns the errands that are due, and hides them for as long as a delivery may take.
-- KEYS: agenda. ARGV: milliseconds to hide, most, milliseconds that the clock is ahead.

local agenda, time = KEYS[1], redis.call('TIME')
local now = milliseconds(time) + ARGV[3]
local due = redis.call('ZRANGE', agenda, '-inf', now, 'BYSCORE', 'LIMIT', 0, ARGV[2])
for _, errand in ipairs(due) do
  redis.call('ZADD', agenda, now + ARGV[1], errand)
end
local next = redis.call('ZRANGE', agenda, 0, 0, 'WITHSCORES')[2]
return { time, due, next and next - now or -1 }
