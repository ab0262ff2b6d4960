#!lua flags=allow-oom
-- Records the status of one claim on a limit, and grants the free places to the claims that have
-- waited longest. A claim is the text of its `admit` outbox message.
--
-- Returns the claims that were granted a place.

local MAX_GRANTS_PER_CALL = 256

-- The hash `bounds` has these fields. 'most' is the maximum concurrency, and 'starts' is the
-- maximum number of starts in 'period' milliseconds; 0 means no bound. 'turn' numbers the claims.
local bounds = KEYS[1]
local waiting = KEYS[2] -- sorted set of the claims that have no place, in order of arrival
local holding = KEYS[3] -- set of the claims that have a place
local unstarted = KEYS[4] -- set of those among them whose task is not known to have started
local recent_starts = KEYS[5] -- sorted set of the claims that started in the period, by time
local outbox = KEYS[6]
local overrides = KEYS[7] -- hash of JSON objects, whose fields take the place of those of `bounds`

local claim = ARGV[1]
local status = ARGV[2] -- a ClaimStatus, or '' only to grant places
local refill_timer = ARGV[3] -- the outbox message that has this script run again
local timer_channel = ARGV[4]
local clock_skew_ms = tonumber(ARGV[5])
local outbox_grace_ms = tonumber(ARGV[6])
local declared_name = ARGV[7]
-- ARGV[8] to ARGV[10] are the bounds, if the caller knows them.

local now = to_milliseconds(redis.call('TIME')) + clock_skew_ms

local override = cjson.decode(redis.call('HGET', overrides, declared_name) or '{}')
if ARGV[8] then
  redis.call('HSET', bounds, 'most', ARGV[8], 'starts', ARGV[9], 'period', ARGV[10])
end
local stored_bounds = redis.call('HMGET', bounds, 'most', 'starts', 'period')
local max_concurrency = override.most or tonumber(stored_bounds[1] or 0)
local max_starts = override.starts or tonumber(stored_bounds[2] or 0)
local period_ms = override.period or tonumber(stored_bounds[3] or 0)

local function grant_place(granted_claim)
  redis.call('ZREM', waiting, granted_claim)
  redis.call('SADD', holding, granted_claim)
  redis.call('SADD', unstarted, granted_claim)
  redis.call('ZADD', outbox, now + outbox_grace_ms, granted_claim)
end

-- A start counts against the rate from when it is reported. Until then, its claim counts instead.
local function record_start()
  local was_unstarted = redis.call('SREM', unstarted, claim) == 1
  if was_unstarted and max_starts > 0 then
    redis.call('ZADD', recent_starts, now, claim)
  end
end

local function remove_claim()
  redis.call('SREM', holding, claim)
  redis.call('SREM', unstarted, claim)
  redis.call('ZREM', waiting, claim)
  redis.call('ZREM', outbox, claim)
end

local function record_status()
  if status == 'waiting' then
    if redis.call('SISMEMBER', holding, claim) == 0 then
      local arrival_number = redis.call('HINCRBY', bounds, 'turn', 1)
      redis.call('ZADD', waiting, 'NX', arrival_number, claim)
    end
  elseif status == 'restored' then
    grant_place(claim)
  elseif status == 'started' then
    record_start()
  elseif status == 'ended' then
    record_start()
    remove_claim()
  elseif status == 'unused' then
    remove_claim()
  end
end

local function count_free_places()
  local free = MAX_GRANTS_PER_CALL
  if max_concurrency > 0 then
    free = math.min(free, max_concurrency - redis.call('SCARD', holding))
  end
  if max_starts > 0 then
    local starts = redis.call('ZCARD', recent_starts) + redis.call('SCARD', unstarted)
    free = math.min(free, max_starts - starts)
  end
  return free
end

-- Returns when this script must run again even if no claim changes, or nil if it need not.
local function next_refill_time(grants)
  if grants == MAX_GRANTS_PER_CALL then
    return now -- There may be more free places.
  end
  -- If claims are waiting, a place is freed when the oldest start leaves the period. Otherwise
  -- the limit's keys can be deleted when the newest start does.
  local rank = -1
  if redis.call('EXISTS', waiting) == 1 then
    rank = 0
  end
  local started_at = redis.call('ZRANGE', recent_starts, rank, rank, 'WITHSCORES')[2]
  if started_at then
    return started_at + period_ms + 1
  end
  return nil
end

record_status()
redis.call('ZREMRANGEBYSCORE', recent_starts, '-inf', now - period_ms - 1)

local granted = {}
local free_places = count_free_places()
if free_places > 0 then
  granted = redis.call('ZRANGE', waiting, 0, free_places - 1)
end
for _, granted_claim in ipairs(granted) do
  grant_place(granted_claim)
end

local refill_at = next_refill_time(#granted)
if refill_at then
  local timer_changed = redis.call('ZADD', outbox, 'CH', refill_at, refill_timer) == 1
  if timer_changed then
    redis.pcall('SPUBLISH', timer_channel, refill_at / 1000)
  end
else
  redis.call('ZREM', outbox, refill_timer)
  if redis.call('EXISTS', waiting, holding) == 0 then
    redis.call('DEL', bounds)
  end
end
return granted
