-- Applies the steps that steps.py builds. It needs queue_changes.lua, and `flush_queues` after it.

-- Drops a bounded number of the entries of a keyed stream's index that are older than a time.
local function expire_index(index, time, most)
  local expired = redis.call('ZRANGE', index, '[~', '(~' .. time, 'BYLEX', 'LIMIT', 0, most)
  for _, member in ipairs(expired) do
    redis.call('ZREM', index, member, string.match(member, ' (.*)'))
  end
end

local has_lease = {} -- By worker, once this script has made sure of it.

-- Notes that a worker has tasks in a run. One that has no lease gets one.
local function hold(held_runs, leases, run, worker, expiry_ms)
  gather('SADD', held_runs, run)
  if not has_lease[worker] then
    has_lease[worker] = true
    redis.call('ZADD', leases, 'NX', expiry_ms, worker)
  end
end

-- Stores a run's row, and moves it from the two lists of its former status to those of the new one.
-- Every score is 0, so these sorted sets are ordered by the text of their members. The keys are
-- given by their indexes.
local function index_run(run, row, member, summaries, list, own_list, former, own_former)
  gather('HSET', KEYS[summaries], run, row)
  gather('ZADD', KEYS[list], '0', member)
  gather('ZADD', KEYS[own_list], '0', member)
  if former then
    gather('ZREM', KEYS[former], member)
    gather('ZREM', KEYS[own_former], member)
  end
end

-- Most steps are a command, the index of its key in KEYS, and the command's other arguments.
local function apply_steps(steps)
  for _, step in ipairs(steps) do
    local operation = step[1]
    if operation == 'index' then
      index_run(unpack(step, 2))
    elseif operation == 'gather' then
      gather(step[2], KEYS[step[3]], step[4], step[5])
    elseif operation == 'hold' then
      hold(KEYS[step[2]], KEYS[step[3]], step[4], step[5], step[6])
    elseif operation == 'enqueue' then
      enqueue(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5], step[6])
    elseif operation == 'dequeue' then
      dequeue(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5])
    elseif operation == 'SPUBLISH' then
      -- An error is ignored, so that a user who may not use channels can still commit.
      redis.pcall(unpack(step))
    elseif operation == 'park' then
      park(KEYS[step[2]], KEYS[step[3]], step[5], step[6])
    elseif operation == 'unpark' then
      unpark(KEYS[step[2]], KEYS[step[3]], KEYS[step[4]], step[5], step[6])
    elseif operation == 'expire_index' then
      expire_index(KEYS[step[2]], step[3], step[4])
    elseif operation == 'hset_if_exists' then
      if redis.call('HEXISTS', KEYS[step[2]], step[3]) == 1 then
        redis.call('HSET', KEYS[step[2]], step[3], step[4])
      end
    elseif operation == 'hdel_if_equal' then
      if redis.call('HGET', KEYS[step[2]], step[3]) == step[4] then
        redis.call('HDEL', KEYS[step[2]], step[3])
      end
    elseif operation == 'xadd_if_newer' then
      redis.pcall('XADD', KEYS[step[2]], step[3], 'commits', step[4])
    elseif operation == 'rename_if_exists' then
      if redis.call('EXISTS', KEYS[step[2]]) == 1 then
        redis.call('RENAME', KEYS[step[2]], KEYS[step[3]])
      end
    else
      redis.call(operation, KEYS[step[2]], unpack(step, 3))
    end
  end
end
