#!lua flags=allow-oom
-- Claims the outbox messages that are due, by postponing them for as long as a delivery may take.
--
-- Returns the server's time, the claimed messages, and the milliseconds until the next message is
-- due. That number is negative if the outbox is empty.

local outbox = KEYS[1]
local visibility_timeout_ms = tonumber(ARGV[1])
local max_messages = ARGV[2]
local clock_skew_ms = tonumber(ARGV[3])

local time = redis.call('TIME')
local now = to_milliseconds(time) + clock_skew_ms

local messages = redis.call('ZRANGE', outbox, '-inf', now, 'BYSCORE', 'LIMIT', 0, max_messages)
for _, message in ipairs(messages) do
  redis.call('ZADD', outbox, now + visibility_timeout_ms, message)
end

local next_due = redis.call('ZRANGE', outbox, 0, 0, 'WITHSCORES')[2]
if not next_due then
  return { time, messages, -1 }
end
return { time, messages, next_due - now }
