#!lua flags=allow-oom
-- Notes what has become of one claim on a limit, and grants places to those that have waited longest.
-- KEYS: bounds, waiting, holding, unstarted, starts, agenda. ARGV: the claim (its `admit` errand) or
-- nothing, its stage, the limit's own timer, the channel of timers, milliseconds that the clock is
-- ahead, milliseconds before a worker steps in, and then the bounds if they are known.
-- It returns the claims that got a place.
local bounds, waiting, holding, unstarted, starts, agenda = unpack(KEYS)
local claim, stage, timer, channel = unpack(ARGV)
local now = milliseconds(redis.call('TIME')) + ARGV[5]

if ARGV[7] then redis.call('HSET', bounds, 'most', ARGV[7], 'starts', ARGV[8], 'period', ARGV[9]) end
local known = redis.call('HMGET', bounds, 'most', 'starts', 'period')
local most, rate, period = tonumber(known[1] or 0), tonumber(known[2] or 0), tonumber(known[3] or 0)

local function hold(one)
  redis.call('ZREM', waiting, one)
  redis.call('SADD', holding, one)
  redis.call('SADD', unstarted, one)
  redis.call('ZADD', agenda, now + ARGV[6], one)
end

if stage == 'waiting' and redis.call('SISMEMBER', holding, claim) == 0 then
  redis.call('ZADD', waiting, 'NX', redis.call('HINCRBY', bounds, 'turn', 1), claim)
elseif stage == 'restored' then
  hold(claim)
elseif stage == 'started' or stage == 'ended' then
  -- A start counts from when it is heard of, and a place that is granted counts until then.
  if redis.call('SREM', unstarted, claim) == 1 and rate > 0 then redis.call('ZADD', starts, now, claim) end
end
if stage == 'ended' or stage == 'unused' then
  for _, set in ipairs({ holding, unstarted }) do redis.call('SREM', set, claim) end
  for _, set in ipairs({ waiting, agenda }) do redis.call('ZREM', set, claim) end
end

redis.call('ZREMRANGEBYSCORE', starts, '-inf', now - period - 1)
local room = 256
if most > 0 then room = math.min(room, most - redis.call('SCARD', holding)) end
if rate > 0 then
  room = math.min(room, rate - redis.call('ZCARD', starts) - redis.call('SCARD', unstarted))
end
local granted = room > 0 and redis.call('ZRANGE', waiting, 0, room - 1) or {}
for _, one in ipairs(granted) do hold(one) end

-- The timer is for the next start to leave the period: it makes room, or lets the limit be forgotten.
local edge = redis.call('EXISTS', waiting) == 1 and 0 or -1
local start = redis.call('ZRANGE', starts, edge, edge, 'WITHSCORES')[2]
local due = #granted == 256 and now or start and start + period + 1
if due then
  if redis.call('ZADD', agenda, 'CH', due, timer) == 1 then redis.pcall('SPUBLISH', channel, due / 1000) end
else
  redis.call('ZREM', agenda, timer)
  if redis.call('EXISTS', waiting, holding) == 0 then redis.call('DEL', bounds) end
end
return granted
